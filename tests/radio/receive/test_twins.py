from tests.benches import Trial
from tests.twins import twins_compared


def test_every_kernel_of_a_receiver_agrees_with_its_twin_throughout_a_run():
    overrides = {
        "scheme.users": 3,
        "experiment.equaliser": "mmse",  # ZF has its own test: its weights are not unique
        "receivers": [{}],
        "experiment.placements": 1,
        "experiment.power_db": [-30, 0],
        "experiment.frames_per_point": 1,
        "simulator.controller_boot_s": 0,
    }
    trial = Trial("sim-pluto", overrides)
    with twins_compared("radio.receive", "antenna_ctrl", "scheme.equalisers", "testbed.nodes"):
        trial.run()
