from concurrent.futures import ThreadPoolExecutor

from threadpoolctl import threadpool_info

from napari_egomotion.sequence.tasks.running import one_blas_thread


def test_blas_is_held_to_one_thread_whichever_thread_ran_before():
    def counts():
        return [x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"]

    def limited():
        with one_blas_thread(), one_blas_thread():
            return counts()

    assert set(limited()) == {1}
    before = counts()
    with ThreadPoolExecutor(1) as pool:
        assert set(pool.submit(limited).result()) == {1}
    assert counts() == before
