from sosc_pyomo.cli import main

main()
