"""Print each requirement of setup.cfg, pinned to the oldest series that it allows."""

from configparser import ConfigParser
from pathlib import Path

setup = ConfigParser()
setup.read(Path(__file__).parent.parent / "setup.cfg")
for requirement in setup["options"]["install_requires"].split():
    name, least = requirement.split(">=")
    print(f"{name}=={least}")
