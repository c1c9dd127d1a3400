import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch

from torchtv.common.files import writing
from torchtv.io.arrays import read_dense

M = np.arange(12.0).reshape(3, 4) * (1 + 2j)


def read(source):
    return read_dense(source, lambda shape: len(shape) == 2 and shape[1] == 4, "4 columns").numpy()


def write_mat_73(path, sparse=False):
    """As MATLAB does: a 512-byte header, transposed arrays, and a compound complex type."""

    def compound(values):
        return np.rec.fromarrays([values.real, values.imag], names="real,imag")

    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("note", data=np.ones((4, 1), "u2")).attrs["MATLAB_class"] = np.bytes_(
            "char"
        )
        if sparse:
            node, csc = file.create_group("M"), scipy.sparse.csc_array(M)
            node.update(
                {
                    "data": compound(csc.data),
                    "ir": csc.indices.astype("u8"),
                    "jc": csc.indptr.astype("u8"),
                }
            )
            node.attrs["MATLAB_sparse"] = 3
        else:
            node = file.create_dataset("M", data=compound(M.T))
        node.attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def write_h5(path):
    with h5py.File(path, "w") as file:
        file.update({"scan/M": M, "scan/time": np.ones(9), "name": "text"})


WRITERS = {
    "a.npy": lambda path: np.save(path, np.asfortranarray(M.astype(">c16"))),
    "a.npz": lambda path: np.savez(path, M=M, other=np.ones(5), junk=np.array([{}])),
    "sparse.npz": lambda path: scipy.sparse.save_npz(path, scipy.sparse.csr_array(M)),
    "v5.MAT": lambda path: scipy.io.savemat(path, {"M": M, "name": "four", "s": {"a": 1}}, False),
    "sparse.mat": lambda path: scipy.io.savemat(path, {"M": scipy.sparse.csc_array(M)}),
    "v73.mat": write_mat_73,
    "sparse73.mat": lambda path: write_mat_73(path, sparse=True),
    "a.h5": write_h5,
    "a.pt": lambda path: torch.save(torch.from_numpy(M), path),
    "dict.pt": lambda path: torch.save({"M": torch.from_numpy(M).to_sparse(), "step": 3}, path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_container_whole_and_truncated(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    assert (read(path) == M).all()
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(ValueError, match=name):
        read(path)


def test_several_variables_are_listed_and_can_be_named(tmp_path):
    scipy.io.savemat(tmp_path / "two.mat", {"a": M, "b": 2 * M[:2]})
    with pytest.raises(ValueError, match=r"a \(3x4\), b \(2x4\); name one, as in two\.mat:a"):
        read(tmp_path / "two.mat")
    assert (read(f"{tmp_path}/two.mat:b") == 2 * M[:2]).all()
    with pytest.raises(ValueError, match="no array named 'c'"):
        read(f"{tmp_path}/two.mat:c")


class Trap:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return open, (self.path, "w")


def test_no_pickle_runs(tmp_path):
    trap = Trap(tmp_path / "sprung")
    np.save(tmp_path / "a.npy", np.array([trap]))
    torch.save(trap, tmp_path / "a.pt")
    for name, message in (("a.npy", "Python objects"), ("a.pt", "more than tensors")):
        with pytest.raises(ValueError, match=message):
            read(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


def test_huge_headers_are_refused_before_allocating(tmp_path):
    with open(tmp_path / "a.npy", "wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**12, 4)}
        np.lib.format.write_array_header_1_0(file, header)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("M", (10**12, 4), "f4", chunks=(4, 4))
    for name in ("a.npy", "a.h5"):
        with pytest.raises(ValueError, match=r"over the limit.*matrix-free"):
            read(tmp_path / name)


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "result"
    path.write_text("old")
    with pytest.raises(OSError, match="full"), writing(path) as temporary:
        temporary.write_text("ne")
        raise OSError("disk full")
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"
