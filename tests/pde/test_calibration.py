"""A quick part of the calibration benchmark."""

from experiments.benchmarks import calibration_solve, pde_calibration

# Their own tests hold these to the truth.
COSTLY = (
    *pde_calibration.SLOW,
    "american_put",
    "walled_density",
    "ring_density",
    "langevin",
    "volatility_cusp",
)


def test_intervals_hold_across_kinds_of_equation():
    kinds = [kind for kind in calibration_solve.KINDS if kind not in COSTLY]
    found = pde_calibration.summary(
        pde_calibration.scores(kind, seed) for kind in kinds for seed in range(4)
    )
    assert found["covered"] >= 0.93
    assert found["covered by half the bar"] < 0.92, "the bars are wider than they need be"
    assert found["warned"] <= 0.04
    assert found["worst"] < 2
