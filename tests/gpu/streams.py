"""Stands in for CUDA's streams, events and graphs.

Work runs at once, unless a graph is capturing. A graph replays its nodes in a random order that
their waits allow, so a wait that is missing gives a wrong result.
"""

import random
from contextlib import contextmanager


class Runtime:
    """Has the names of `torch.cuda` that queue work."""

    def __init__(self):
        self.device_index, self.capturing, self.refuses_waits = 0, None, False
        self.default = self.current = Stream(self)
        self.graphs = []
        self.computes = True  # or else kernels and graphs leave their results at zero

    def enqueue(self, work):
        if self.capturing is None:
            return work()
        if self.current.ends is None:
            raise RuntimeError("work was queued on a stream that has not joined the capture")
        self.capturing.nodes.append((work, self.current.ends))
        self.current.ends = {len(self.capturing.nodes) - 1}

    def block(self, what):
        """Is called by whatever makes the host wait for the device."""
        if self.capturing is not None or self.refuses_waits:
            raise RuntimeError(f"{what} waits for the device")

    def set_sync_debug_mode(self, mode):
        self.refuses_waits = mode == "error"

    def synchronize(self, device=None):
        self.block("synchronize")

    def is_current_stream_capturing(self):
        return self.current.ends is not None

    def current_stream(self, device=None):
        return self.current

    def current_device(self):
        return self.device_index

    def set_device(self, device):
        index = getattr(device, "index", device)
        self.device_index = self.device_index if index is None else index

    @contextmanager
    def device(self, device):
        before = self.device_index
        self.set_device(device)
        try:
            yield
        finally:
            self.device_index = before

    @contextmanager
    def stream(self, stream):
        before, self.current = self.current, stream
        try:
            yield
        finally:
            self.current = before

    @contextmanager
    def graph(self, graph, stream=None, capture_error_mode="global"):
        origin = stream or Stream(self)
        self.capturing, origin.ends = graph, set()
        graph.streams.append(origin)
        self.graphs.append(graph)
        try:
            with self.stream(origin):
                yield
            awaited = origin.ends.union(*(waits for _, waits in graph.nodes))
            if len(awaited) < len(graph.nodes):
                raise RuntimeError("the capture ended with work that its stream has not joined")
        finally:
            self.capturing = None
            for each in graph.streams:
                each.ends = None


class Stream:
    def __init__(self, runtime):
        self.runtime, self.ends = runtime, None  # in a capture, the nodes that the next waits for

    def record_event(self):
        return Event(self.runtime, self.ends)

    def wait_event(self, event):
        if event.ends is not None:
            self.ends = (self.ends or set()) | event.ends
            self.runtime.capturing.streams.append(self)
        elif self.ends is not None:
            raise RuntimeError("a capture cannot wait for work outside it")

    def wait_stream(self, other):
        self.wait_event(other.record_event())


class Event:
    """It is found complete only at the third query, as a device lags behind its host."""

    def __init__(self, runtime, ends):
        self.runtime, self.ends, self.queries = runtime, ends, 0

    def query(self):
        self.queries += 1
        return self.queries >= 3

    def synchronize(self):
        if self.ends is not None:
            self.runtime.block("an event")


class Graph:
    def __init__(self, runtime):
        self.runtime, self.nodes, self.streams, self.replays = runtime, [], [], 0

    def order(self, seed):
        """An even seed runs each node as late as it may, and an odd one draws the order."""
        draw, done = random.Random(seed), {}
        ranks = [draw.random() if seed % 2 else -node for node in range(len(self.nodes))]
        waiting = sorted(range(len(self.nodes)), key=ranks.__getitem__)
        while waiting:
            ready = next(node for node in waiting if self.nodes[node][1] <= done.keys())
            waiting.remove(ready)
            done[ready] = None
        return list(done)

    def replay(self):
        for node in self.order(self.replays) if self.runtime.computes else ():
            self.nodes[node][0]()
        self.replays += 1
