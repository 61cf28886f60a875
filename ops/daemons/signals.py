"""The signals that ask a command to stop."""

import signal


def stop_signals() -> list[signal.Signals]:
    """Not a hang-up under nohup. SIGINT counts even when ignored, as it is for a script's background job."""
    if signal.getsignal(signal.SIGHUP) is signal.SIG_IGN:
        return [signal.SIGINT, signal.SIGTERM]
    return [signal.SIGINT, signal.SIGTERM, signal.SIGHUP]


def interrupt_on_stop() -> None:
    """Each of them then acts as Ctrl-C does, in asyncio too."""
    for number in stop_signals():
        signal.signal(number, lambda *_: signal.raise_signal(signal.SIGINT))
    signal.signal(signal.SIGINT, signal.default_int_handler)
