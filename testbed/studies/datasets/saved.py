"""A set as one HDF5 or .npz file, written and read a batch at a time."""

import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from importlib.metadata import version
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from testbed.errors import InputError, RunError
from testbed.studies.datasets.pairs import BY_PAIR, Dataset

FORMAT, VERSION = "asymimo-dataset", 1
ENDINGS = (".npz", ".h5", ".hdf5")
_READ_AT_ONCE = 256


def save_batches(batches: Iterable[Dataset], path: Path, config_json: str) -> None:
    """Write a new file, or leave none."""
    if path.suffix.casefold() not in ENDINGS:
        raise InputError(f"cannot tell the format of {path}; end its name in .npz or .h5")
    about = {"format": FORMAT, "version": VERSION, "software_version": version("asymimo"), "config": config_json}
    with path.open("x+b") as file:
        try:
            if path.suffix.casefold() == ".npz":
                _write_npz(batches, file, about, path.parent)
            else:
                _write_hdf5(batches, file, about)
        except BaseException as error:
            path.unlink()
            if isinstance(error, OSError):
                raise RunError(f"cannot write {path}: {error.strerror or error}") from error
            raise


def saved_pairs(path: Path) -> Iterator[Dataset]:
    """A saved set, in parts. Only HDF5 can be read without holding the whole."""
    try:
        with np.load(path) if path.suffix.casefold() == ".npz" else h5py.File(path) as file:
            about = getattr(file, "attrs", file)
            if str(about["format"]) != FORMAT:
                raise ValueError("it has another format")
            if int(about["version"]) > VERSION:
                raise InputError(f"{path} has the newer format version {about['version']}; upgrade asymimo to read it")
            arrays = {name: file[name] for name in BY_PAIR}
            shared = {name: file[name][()] for name in ("receive", "subcarriers")}
            for first in range(0, len(arrays["pilots"]), _READ_AT_ONCE):
                own = {name: values[first : first + _READ_AT_ONCE] for name, values in arrays.items()}
                yield Dataset(**own, **shared, noise_var=float(file["noise_var"][()]))
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} is not a set that `testbed dataset` saved ({error!s:.100}). "
            "To draw from a file of channels, name it in sim.channel.file."
        ) from None


def _shared(batch: Dataset) -> dict[str, Any]:
    return {"noise_var": batch.noise_var, "receive": batch.receive, "subcarriers": batch.subcarriers}


def _write_hdf5(batches: Iterable[Dataset], file: IO[bytes], about: dict[str, Any]) -> None:
    with h5py.File(file, "w") as stored:
        stored.attrs.update(about)
        for batch in batches:
            for name in BY_PAIR:
                values = getattr(batch, name)
                if name not in stored:
                    stored.create_dataset(name, data=values, maxshape=(None, *values.shape[1:]))
                else:
                    stored[name].resize(len(stored[name]) + len(values), axis=0)
                    stored[name][-len(values) :] = values
        stored.update(_shared(batch))


def _write_npz(batches: Iterable[Dataset], file: IO[bytes], about: dict[str, Any], folder: Path) -> None:
    """An archive takes one array after another, each with its length first, so they wait in files beside it."""
    with ExitStack() as stack, zipfile.ZipFile(file, "w") as archive:
        waiting, count = {name: stack.enter_context(tempfile.TemporaryFile(dir=folder)) for name in BY_PAIR}, 0
        for batch in batches:
            count += len(batch)
            for name, own in waiting.items():
                own.write(getattr(batch, name).tobytes())
        for name, value in (about | _shared(batch)).items():
            with archive.open(f"{name}.npy", "w") as entry:
                np.save(entry, value)
        for name, own in waiting.items():
            values = getattr(batch, name)
            header = {"descr": values.dtype.str, "fortran_order": False, "shape": (count, *values.shape[1:])}
            with own, archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array_header_1_0(entry, header)
                own.seek(0)
                shutil.copyfileobj(own, entry)
