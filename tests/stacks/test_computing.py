from concurrent.futures import ThreadPoolExecutor

import dask.array as da
from dask.callbacks import Callback

from napari_egomotion.stacks.computing import computed


def test_only_the_main_thread_takes_the_registered_callbacks():
    seen = []
    with Callback(start=seen.append), ThreadPoolExecutor(1) as pool:
        assert pool.submit(computed, da.ones(3).sum()).result() == 3
        assert not seen
        assert computed(da.ones(3).sum()) == 3
        assert seen
