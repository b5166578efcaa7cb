"""The example for an FMU, on one that is compiled here."""

import runpy
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

VARIABLES = {"F": "parameter", "k": "parameter", "cA": "output", "cB": "output", "cost": "output"}
# A turns into B at the rate k, and B decays at the rate 0.25.
SOURCE = """
#include <stdlib.h>
enum { F, k, cA, cB, cost };
void *fmi2Instantiate() { return calloc(5, sizeof(double)); }
void fmi2FreeInstance(void *x) { free(x); }
#define EACH(move) (double *x, unsigned *at, size_t n, double *v) { while (n--) move; return 0; }
int fmi2SetReal EACH(x[at[n]] = v[n])
int fmi2GetReal EACH(v[n] = x[at[n]])
int fmi2DoStep(double *x, double time, double step, int unused) {
    x[cA] += step * (x[F] * (1 - x[cA]) - x[k] * x[cA]);
    x[cB] += step * (x[k] * x[cA] - (x[F] + 0.25) * x[cB]);
    x[cost] = -x[cB];
    return 0;
}
"""
IDLE = """GetTypesPlatform GetVersion SetDebugLogging SetupExperiment EnterInitializationMode Terminate Reset
ExitInitializationMode GetInteger GetBoolean GetString SetInteger SetBoolean SetString GetFMUstate SetFMUstate
FreeFMUstate SerializedFMUstateSize SerializeFMUstate DeSerializeFMUstate GetDirectionalDerivative CancelStep
SetRealInputDerivatives GetRealOutputDerivatives GetStatus GetRealStatus GetIntegerStatus GetBooleanStatus
GetStringStatus"""


def _description():
    kinds = {"parameter": 'variability="fixed"><Real start="1"/>', "output": "><Real/>"}
    variables = "".join(
        f'<ScalarVariable name="{name}" valueReference="{k}" causality="{role}" '
        f"{kinds[role]}</ScalarVariable>"
        for k, (name, role) in enumerate(VARIABLES.items())
    )
    outputs = "".join(f'<Unknown index="{k}"/>' for k in (3, 4, 5))
    return (
        '<fmiModelDescription fmiVersion="2.0" modelName="reactor" guid="1">'
        '<CoSimulation modelIdentifier="reactor" canHandleVariableCommunicationStepSize="true"/>'
        f"<ModelVariables>{variables}</ModelVariables><ModelStructure><Outputs>{outputs}</Outputs>"
        f"<InitialUnknowns>{outputs}</InitialUnknowns></ModelStructure></fmiModelDescription>"
    )


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("gcc"), reason="It builds the FMU with gcc.")
def test_the_example_finds_the_optimum_of_an_fmu(tmp_path):
    pytest.importorskip("fmpy")
    (tmp_path / "reactor.c").write_text(
        SOURCE + "".join(f"int fmi2{name}() {{ return 0; }}\n" for name in IDLE.split())
    )
    subprocess.run(["gcc", "-shared", "-fPIC", "-o", "reactor.so", "reactor.c"], cwd=tmp_path, check=True)
    with zipfile.ZipFile(tmp_path / "reactor.fmu", "w") as fmu:
        fmu.writestr("modelDescription.xml", _description())
        fmu.write(tmp_path / "reactor.so", "binaries/linux64/reactor.so")
    fit = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "fmu.py"))["fit"](
        tmp_path / "reactor.fmu"
    )
    # The yield k F / ((F + k) (F + 0.25)) is largest at F = sqrt(0.25 k).
    assert fit.optimum["F"] == pytest.approx(0.5, rel=0.03)
    assert fit.check(2).decided
