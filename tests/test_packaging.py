from configparser import ConfigParser
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_the_wheel_gets_every_package():
    """setup.cfg must list them by hand, as one of them lies outside the package's folder."""
    setup = ConfigParser()
    setup.read(ROOT / "setup.cfg", "utf-8")
    folders = {".".join(p.parent.relative_to(ROOT).parts) for p in ROOT.glob("metagen/**/*.py")}
    assert set(setup["options"]["packages"].split()) == folders | {"metagen.datasets.shipped"}
