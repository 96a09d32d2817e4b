"""With ELLIPGPU_TEST_PASSED naming a file, a test that has passed in an earlier run is left out.

So a run after installing optional packages takes just the tests that those enable.
"""

from pathlib import Path


class Once:
    def __init__(self, path):
        self._path, self._passed = Path(path), []

    def pytest_collection_modifyitems(self, config, items):
        earlier = set(self._path.read_text("utf-8").splitlines()) if self._path.exists() else ()
        config.hook.pytest_deselected(items=[item for item in items if item.nodeid in earlier])
        items[:] = [item for item in items if item.nodeid not in earlier]

    def pytest_runtest_logreport(self, report):
        if report.when == "call" and report.passed:
            self._passed.append(report.nodeid)

    def pytest_sessionfinish(self, session):
        if not hasattr(session.config, "workerinput"):  # xdist's workers report to one process
            with self._path.open("a", encoding="utf-8") as file:
                file.writelines(f"{name}\n" for name in self._passed)
