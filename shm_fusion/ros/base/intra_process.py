"""Messages between the nodes of one process, passed without serialisation.

DDS would serialise each, wake the executor and build it anew for every listener, which costs
more than the estimators do. rclpy has no such path of its own.
"""

import threading
from collections import defaultdict, deque
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any

from rclpy.serialization import serialize_message

Listener = Callable[[Any], None]

_WIDE_ARRAYS = {"sequence<double>", "sequence<int64>", "sequence<uint64>"}


class CallbackLock:
    """A lock under which the nodes' callbacks run, one at a time."""

    def __init__(self) -> None:
        self._entry, self._lock = threading.Lock(), threading.Lock()
        self._holder: int | None = None

    @property
    def is_held(self) -> bool:
        """Whether this thread holds it."""
        return self._holder == threading.get_ident()

    def __enter__(self) -> None:
        with self._entry:  # keeps a busy thread from taking the lock again while another waits
            self._lock.acquire()
        self._holder = threading.get_ident()

    def __exit__(self, *_: object) -> None:
        self._holder = None
        self._lock.release()


class IntraProcess:
    """The topics that are published in this process, and a thread that delivers their messages."""

    def __init__(self) -> None:
        self.callback_lock = CallbackLock()
        self.publishers: dict[str, LocalPublisher] = {}  # by full topic name
        self._waiting: defaultdict[str, list[Callable[[], None]]] = defaultdict(list)
        self._due: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self._thread = threading.Thread(target=self._serve, name="intra_process", daemon=True)
        self._failure: Exception | None = None
        self._closed = False

    def offer(self, publisher: Any) -> "LocalPublisher":
        """Wrap an rclpy publisher. Listeners that wait for its topic get its first message."""
        local = LocalPublisher(publisher, self.callback_lock, self._due.put)
        self.publishers[local.topic_name] = local
        for notify in self._waiting.pop(local.topic_name, []):
            notify()
        return local

    def when_offered(self, topic: str, notify: Callable[[], None]) -> None:
        """Call this once the topic gets a publisher here."""
        self._waiting[topic].append(notify)

    def run(self) -> None:
        """Start the thread if need be, and raise any exception from a listener."""
        if self._thread.ident is None:
            self._thread.start()
        if self._failure is not None:
            raise self._failure

    def close(self) -> None:
        """Stop the thread."""
        self._closed = True
        self._due.put(lambda: None)
        if self._thread.is_alive():
            self._thread.join()

    def _serve(self) -> None:
        try:
            while not self._closed:
                deliver = self._due.get()
                with self.callback_lock:
                    deliver()
        except Exception as error:
            self._failure = error


class LocalPublisher:
    """Publishes on DDS for other programs, and straight to the listeners in this process.

    Within a callback, they get a message at once. From another thread it is queued, as deep as
    DDS would, and so must not be changed afterwards.
    """

    def __init__(
        self, publisher: Any, lock: CallbackLock, schedule: Callable[[Callable[[], None]], None]
    ) -> None:
        self.topic_name: str = publisher.topic_name
        self.listeners: list[Listener] = []
        self.raw_listeners: list[Listener] = []  # they take serialised messages
        kind = publisher.msg_type
        self.msgtype = f"{kind.__module__.partition('.')[0]}/msg/{kind.__name__}"
        # rclpy's serialiser leaves stray bytes after an empty array of 8-byte numbers, and rosbags
        # refuses such a message. DDS gives the exact bytes.
        self.gives_raw = not _WIDE_ARRAYS.intersection(kind.get_fields_and_field_types().values())
        self._large = kind.__name__.endswith("Image")
        self._publisher, self._callback_lock, self._schedule = publisher, lock, schedule
        self._queue: deque[tuple[Any, bytes | None]] = deque(maxlen=publisher.qos_profile.depth)
        self._queue_lock = threading.Lock()

    def publish(self, message: Any) -> None:
        data = serialize_message(message) if self.raw_listeners else None
        # Small messages always go out, so that DDS keeps them for later subscribers.
        if not self._large or self._publisher.get_subscription_count():
            self._publisher.publish(data or message)
        if self._callback_lock.is_held:
            self._deliver(message, data)
            return
        with self._queue_lock:
            if len(self._queue) != self._queue.maxlen:  # else it takes the place of the oldest
                self._schedule(self._deliver_next)
            self._queue.append((message, data))

    def _deliver_next(self) -> None:
        with self._queue_lock:
            message, data = self._queue.popleft()
        self._deliver(message, data)

    def _deliver(self, message: Any, data: bytes | None) -> None:
        for listener in self.raw_listeners if data else ():
            listener(data)
        for listener in self.listeners:
            listener(message)
