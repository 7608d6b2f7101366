"""Arrays in HDF5 files, whose sizes are not believed."""

import h5py
import numpy as np

from firedrake_lps.meshes.files.source import Source

_BEST_COMPRESSION = 1100  # a little more than that of deflate
_SMALL = 2**20


def dataset_values(source: Source, dataset: h5py.Dataset) -> np.ndarray:
    """Return a dataset, unless its shape asks for more than the file stores."""
    if dataset.nbytes > _SMALL + _BEST_COMPRESSION * dataset.id.get_storage_size():
        raise source.error(f"{dataset.name} has the shape {dataset.shape}, but not so many values. Export it anew.")
    return dataset[()]
