"""An object in a forked process of its own, whose methods the parent calls."""

import mmap
import multiprocessing

_FORK = multiprocessing.get_context("fork")


def shared_integers(count):
    """For the workers that are made afterwards. They begin as 0, and have no lock."""
    return memoryview(mmap.mmap(-1, 8 * count)).cast("q")


class Worker:
    """The object is `make(*arguments)`. If it raises, the parent gets an EOFError."""

    def __init__(self, make, *arguments):
        self.pipe, theirs = _FORK.Pipe()
        self.process = _FORK.Process(target=self._serve, args=(theirs, make, arguments))
        self.process.start()
        theirs.close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.join()
        self.pipe.close()

    def begin(self, method, *arguments):
        self.pipe.send((method, arguments))

    def result(self):
        return self.pipe.recv()

    def call(self, method, *arguments):
        self.begin(method, *arguments)
        return self.result()

    def _serve(self, pipe, make, arguments):
        self.pipe.close()
        served = make(*arguments)
        while True:
            method, arguments = pipe.recv()
            pipe.send(getattr(served, method)(*arguments))


def call_all(workers, method, *arguments):
    """They work at the same time."""
    for worker in workers:
        worker.begin(method, *arguments)
    return [worker.result() for worker in workers]
