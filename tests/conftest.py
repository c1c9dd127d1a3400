import os
import re

import pytest
import torch
from hypothesis import Phase, settings

settings.register_profile(
    "quick",
    max_examples=12,
    deadline=None,
    derandomize=True,
    database=None,
    phases=[Phase.explicit, Phase.generate],
)
settings.load_profile("quick")

# The tests run in parallel on small images, where more threads only get in each other's way.
os.environ["OMP_NUM_THREADS"] = "1"
# Inductor would spend a minute on starting workers and on trying out instruction sets.
os.environ.update(TORCHINDUCTOR_COMPILE_THREADS="1", TORCHINDUCTOR_VEC_ISA_OK="0")
os.environ["MPLBACKEND"] = "Agg"
torch.set_num_threads(1)


def pytest_collection_modifyitems(items):
    """The longest tests go first, so that no worker idles at the end."""
    items.sort(key=lambda item: item.path.name != "test_triton.py")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def own_map_cache(tmp_path_factory, monkeypatch):
    folder = tmp_path_factory.getbasetemp() / "cache"
    monkeypatch.setattr("torchtv.datasets.drawn.cache_folder", lambda: folder)


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Run the command line in an empty folder, and check its exit code and its advice."""
    import typer
    from typer.testing import CliRunner

    from torchtv.cli import app

    monkeypatch.chdir(tmp_path)

    def run(*arguments, code=0):
        result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == code, result.output
        said = re.findall(r"^(?:error|warning): .*", result.output, re.M)
        if named := set(re.findall(r"(?<![\w-])--[a-z][a-z0-9-]*", " ".join(said))):
            command = typer.main.get_command(app).commands[arguments[0]]
            own = {name for x in command.params for name in (*x.opts, *x.secondary_opts)}
            assert named <= own, f"{arguments[0]} lacks {named - own}: {result.output}"
        return result.output

    return run
