"""What the second process of a first run compiles."""

from benchmarks.rig.cdms import assessed, crossing
from safemargin.cli.compiling import sample_rows
from safemargin.orbits import curved


def test_its_samples_reach_both_methods_with_the_types_of_a_real_cdm():
    assert assessed(crossing()).curved
    signatures = list(curved._follow_fast.signatures)
    found = curved.follow_curves(sample_rows(), 3, 6)
    assert [curved.METHODS[method] for method in found["method"]] == ["plane", "scan"]
    assert found["status"].tolist() == [curved.CurveStatus.SETTLED] * 2
    assert curved._follow_fast.signatures == signatures
