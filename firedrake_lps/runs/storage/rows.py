"""HDF5 datasets of which each rank writes or reads one stretch of rows. All functions are collective."""

import h5py
import numpy as np

from firedrake_lps.parallel import Comm, share_of


def write_rows(group: h5py.Group, name: str, rows: np.ndarray, comm: Comm) -> h5py.Dataset:
    """Write the ranks' rows one after another."""
    counts = comm.allgather(len(rows))
    dataset = group.create_dataset(name, (sum(counts), *rows.shape[1:]), rows.dtype)
    if len(rows):
        start = sum(counts[: comm.rank])
        dataset[start : start + len(rows)] = rows
    return dataset


def read_rows(dataset: h5py.Dataset, rows: np.ndarray, comm: Comm) -> np.ndarray:
    """Return any rows. Each rank reads its share of the dataset, and sends on what the others ask of it."""
    own, order = share_of(comm, len(dataset)), np.argsort(rows)
    starts, stretch = comm.allgather(own.start), dataset[own]
    requests = comm.alltoall(np.split(rows[order], np.searchsorted(rows[order], starts[1:])))
    values = np.empty((len(rows), *dataset.shape[1:]), dataset.dtype)
    values[order] = np.concatenate(comm.alltoall([stretch[wanted - own.start] for wanted in requests]))
    return values
