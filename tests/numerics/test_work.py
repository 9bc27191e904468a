from concurrent.futures import ThreadPoolExecutor

from mixloom.numerics.work import charge, work_done


def test_each_thread_counts_its_own_work():
    before = work_done()
    charge(5)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(charge, 100).result()
    assert work_done() - before == 5
