import pytest

from csi_gpu.cli.main import main


@pytest.fixture
def command(tmp_path, capsys):
    def run(*words):
        words = ["separate", tmp_path / "scan", "-o", tmp_path / "out", "--overwrite", *words]
        return main(list(map(str, words))), capsys.readouterr().err

    return run
