"""Making Ctrl-C end a command even while a library is busy."""

import os
import signal
import socket
import threading
import time

_GRACE_SECONDS = 1.2


def end_soon_after_ctrl_c() -> None:
    """Python handles a signal only between its own steps, and HiGHS or the compiler can run for minutes.

    A thread therefore gives the command a moment to stop by itself, and then ends the process. Files are replaced
    atomically, so that loses nothing.
    """
    listener, wakeup = socket.socketpair()
    wakeup.setblocking(False)
    signal.set_wakeup_fd(wakeup.detach())

    def wait() -> None:
        while signal.SIGINT not in listener.recv(16):
            pass
        time.sleep(_GRACE_SECONDS)
        if not announced.is_set():
            os.write(2, b"\x1b[?25h\nInterrupted.\n" if os.isatty(2) else b"Interrupted.\n")  # With the cursor back.
        os._exit(130)

    threading.Thread(target=wait, name="ctrl-c", daemon=True).start()


announced = threading.Event()  # Set once the command has said that it was interrupted.
