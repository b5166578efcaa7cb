"""One small plant, as a sheet and as the object that it stands for."""

from pathlib import Path

import sosc_pyomo as sp

FIXTURES = Path(__file__).with_name("fixtures")
FORMATS = ["json", "csv", "xlsx"]
TEXT = """Gy,L,V
T1,1.5,-2
Té,0.25,1
F,3,0.125

Gyd,F
T1,1
Té,2
F,3

Juu,L,V
L,2,0.5
V,0.5,1

Jud,F
L,1
V,0

Wd,value
F,0.2

Wn,value
T1,0.1
Té,0.2
F,0.3
"""
PLANT = sp.SteadyStatePlant(
    Gy=[[1.5, -2], [0.25, 1], [3, 0.125]],
    Gyd=[1, 2, 3],
    Juu=[[2, 0.5], [0.5, 1]],
    Jud=[1, 0],
    Wd=0.2,
    Wn=[0.1, 0.2, 0.3],
    measurements=["T1", "Té", "F"],
    inputs=["L", "V"],
    disturbances=["F"],
)
