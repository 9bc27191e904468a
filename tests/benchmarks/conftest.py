"""Each benchmark times Mixloom and a peer in the same run, construction included."""

import time

import pytest

ROWS = pytest.StashKey[list]()


@pytest.fixture
def versus(benchmark, request):
    """Time both sides, record their ratio, and return both answers."""

    def compare(ours, peer, *, peer_name, goal, timed_itself=False):
        ours()
        started = time.perf_counter()
        ours()
        answer = benchmark.pedantic(ours, rounds=5 if time.perf_counter() - started < 0.5 else 1)
        peer_times = []
        while len(peer_times) < 5 and sum(peer_times) < 2:
            started = time.perf_counter()
            peer_answer = peer()
            peer_times.append(peer_answer[0] if timed_itself else time.perf_counter() - started)
        seconds = benchmark.stats.stats.min
        benchmark.extra_info.update(peer=peer_name, ratio=min(peer_times) / seconds, goal=goal)
        row = request.node.name, seconds, peer_name, min(peer_times), goal
        request.config.stash.setdefault(ROWS, []).append(row)
        return answer, peer_answer

    return compare


def pytest_terminal_summary(terminalreporter, config):
    for name, ours, peer, theirs, goal in config.stash.get(ROWS, []):
        line = f"{name}: {ours:.3g} s, {peer} {theirs:.3g} s, {theirs / ours:.1f}x (goal {goal}x)"
        terminalreporter.write_line(line)
