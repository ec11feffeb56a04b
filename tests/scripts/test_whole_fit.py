"""The whole-fit benchmark, on data that the tests make."""

import gzip
import subprocess
import sys

import numpy as np
import pytest
from sklearn.mixture import GaussianMixture

from tests.support import ROOT

sys.path.append(str(ROOT / "scripts"))

import benchmark  # noqa: E402
from benchmarks import cache, cases, datasets, grid, whole  # noqa: E402

CLASSES = np.arange(140) % 2
X = (np.random.default_rng(0).normal(size=(140, 2)) + 12 * CLASSES[:, None]).astype(np.float32)
BLOBS = cases.Case("Blobs", lambda: X, 2, "diag", lambda: CLASSES)


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)


def cells(table, title):
    line = next(line for line in table.splitlines() if line.startswith(f"| {title} |"))
    return line[2:-2].split(" | ")


def test_an_array_is_built_once_as_float32(tmp_path):
    assert cache.cached("a", lambda: np.eye(2)).dtype == np.float32
    assert cache.cached("a", pytest.fail).tolist() == [[1, 0], [0, 1]]
    (tmp_path / "torchdhem" / "a.npy").write_bytes(b"")
    with pytest.raises(cache.DataError, match="delete it"):
        cache.cached("a", pytest.fail)


def test_an_interrupted_write_leaves_nothing(monkeypatch):
    def save(file, array):
        file.write(b"half")
        raise KeyboardInterrupt

    monkeypatch.setattr(np, "save", save)
    with pytest.raises(KeyboardInterrupt):
        cache.cached("a", lambda: X)
    assert not list(cache.folder().iterdir())


def test_fashion_mnist_is_read_or_its_package_named(tmp_path, monkeypatch):
    monkeypatch.setattr(datasets, "FASHION", tmp_path)
    with pytest.raises(cache.DataError, match="apt-get install dataset-fashion-mnist"):
        datasets.fashion_pixels()
    for part, level in (("train", 255), ("t10k", 0)):
        files = {"images-idx3": [0] * 16 + [level] * 784, "labels-idx1": [0] * 8 + [level % 10]}
        for kind, content in files.items():
            (tmp_path / f"{part}-{kind}-ubyte.gz").write_bytes(gzip.compress(bytes(content)))
    assert datasets.fashion_pixels().tolist() == [[1] * 784, [0] * 784]
    assert datasets.fashion_classes().tolist() == [5, 0]


def test_descriptions_are_distinct(monkeypatch):
    texts = "One  tool", "one tool", "x - y\n The long description.", ""
    records = "".join(f"Package: a\nDescription: {text}\nDescription-md5: 0\n\n" for text in texts)
    listed = subprocess.CompletedProcess([], 0, records.encode())
    monkeypatch.setattr(datasets.shutil, "which", lambda name: name)
    monkeypatch.setattr(subprocess, "run", lambda *args, **options: listed)
    assert sorted(datasets.descriptions(2)) == ["one tool", "x - y"]
    with pytest.raises(cache.DataError, match="apt-get update"):
        datasets.descriptions(3)


def test_constant_columns_of_the_embeddings_are_dropped(monkeypatch):
    monkeypatch.setattr(datasets, "descriptions", lambda count: [])
    monkeypatch.setattr(datasets, "embed", lambda texts: X * [1, 1e-6])
    assert np.array_equal(datasets.embeddings(), X[:, :1])


@pytest.mark.parametrize(("scale", "cut", "end"), [(1, 120, 140), (0.5, 60, 70), (1e-9, 24, 28)])
def test_the_last_seventh_is_held_out(scale, cut, end):
    expected = X[:cut], X[cut:end], CLASSES[cut:end]
    assert all(map(np.array_equal, BLOBS.split(scale), expected))


def test_both_libraries_are_scored_and_a_failure_is_shown(monkeypatch):
    class Failing(GaussianMixture):
        def fit(self, x):
            if len(x) == 120:
                raise ValueError("ill-defined empirical covariance")
            return super().fit(x)

    rows = {"blobs": BLOBS, "hard": BLOBS._replace(title="Hard", theirs=Failing)}
    monkeypatch.setattr(cases, "CASES", rows)
    table = whole.study(benchmark.parse([]))
    row = cells(table, "Blobs")
    expected = GaussianMixture(2, covariance_type="diag").fit(X[:120]).score(X[120:])
    assert row[1:4] == ["120 × 2", "2", "diag"] and row[10:] == ["1.000", "1.000"]
    assert list(map(float, row[7:10])) == pytest.approx([expected, expected, 0], abs=2e-3)
    assert cells(table, "Hard")[5:7] == ["fails in float32", "–"]
    assert f"**{row[6]}**, over the 1 of 2" in table


def test_the_options_choose_the_rows():
    np.save("x.npy", np.arange(14))
    default = benchmark.parse([])
    assert default.studies == ["whole"] and len(cases.chosen(default)) == 6
    options = benchmark.parse(["--rows", "colours", "--array", "x.npy", "--components", "3"])
    named, own = cases.chosen(options)
    assert named is cases.CASES["colours"] and (own.k, own.covariance) == (3, "full")
    assert own.load().shape == (14, 1) and own.load().dtype == np.float32


@pytest.mark.parametrize(
    ("array", "arguments", "message"),
    [
        (X, "--array absent.npy", "absent.npy must be"),
        (X, "--array x.npz", "x.npz must be"),
        (np.array([{}]), "--array x.npy", "x.npy must be"),
        (np.array(["a"]), "--array x.npy", "it holds <U1"),
        (np.zeros((9, 2, 2)), "--array x.npy", "shape (9, 2, 2)"),
        (np.zeros((0, 2)), "--array x.npy", "shape (0, 2)"),
        (np.array([0, 1e300]), "--array x.npy", "row 1 is not finite"),
        (X, "--array x.npy", "needs --components"),
        (X, "--array x.npy --components 121", "too few"),
        (X, "--components 2", "go with --array"),
        (X, "grid --rows pca50", "go with the study whole"),
        (X, "--scale 0", "above 0"),
    ],
)
def test_bad_input_is_refused(array, arguments, message, capsys):
    np.save("x.npy", array)
    np.savez("x.npz", array)
    with pytest.raises(SystemExit):
        benchmark.parse(arguments.split())
    assert message in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore")
def test_both_grids_choose_the_same_model():
    np.savetxt("x.csv", X, delimiter=",", header="a,b", comments="")
    options = benchmark.parse(["grid", "--table", "x.csv", "--scale", "0.1"])
    table = grid.study(options)
    ours, theirs = cells(table, "`dh.select`"), cells(table, "scikit-learn, `n_init=10`")
    assert ours[2] == theirs[2] and float(ours[3]) == pytest.approx(float(theirs[3]), abs=0.11)
    options.table = np.full((20, 2), np.nan)
    with pytest.raises(cache.DataError, match="finite"):
        grid.study(options)
