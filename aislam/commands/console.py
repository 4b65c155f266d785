"""What a command says. Nothing that happens to its terminal or its pipes stops its work."""

import contextlib
import errno
import os
import sys
import warnings
from collections.abc import Iterator
from typing import Any, TextIO

from tqdm import tqdm

UNHEARD = (errno.EPIPE, errno.EBADF, errno.EIO)  # nobody is listening, so nobody misses the text


class Forgiving:
    """A text stream that escapes what its encoding lacks, and drops all text once writing has failed.

    Attributes:
        failure: the error that ended the writing, if any.
    """

    def __init__(self, stream: TextIO) -> None:
        self.stream = stream
        self.failure: OSError | None = None

    def write(self, text: str) -> int:
        """Returns the text's length, whether it was written or not."""
        with self._forgiven():
            try:
                self.stream.write(text)
            except UnicodeEncodeError:
                encoding = self.stream.encoding
                self.stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        return len(text)

    def flush(self) -> None:
        """As for any stream."""
        with self._forgiven():
            self.stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)

    @contextlib.contextmanager
    def _forgiven(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.failure = self.failure or error
            with contextlib.suppress(OSError):  # or Python would fail on the rest of the buffer as it exits
                _lead_nowhere(self.stream.fileno())


def _lead_nowhere(descriptor: int) -> None:
    nowhere = os.open(os.devnull, os.O_RDWR)
    if nowhere != descriptor:
        os.dup2(nowhere, descriptor)
        os.close(nowhere)


@contextlib.contextmanager
def console() -> Iterator[None]:
    """Makes standard output and error forgiving, and shows each warning as one line."""
    for descriptor in range(3):
        try:
            os.fstat(descriptor)
        except OSError:  # it is closed. The next file would get its number, and with that what C libraries print.
            _lead_nowhere(descriptor)
    with open(os.devnull, "w", encoding="utf-8") as nowhere:
        output = Forgiving(_if_open(sys.stdout) or nowhere)
        errors = Forgiving(_if_open(sys.stderr) or nowhere)
        with contextlib.redirect_stdout(output), contextlib.redirect_stderr(errors), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            try:
                yield
            finally:
                output.flush()
                if output.failure and output.failure.errno not in UNHEARD:
                    say(f"warning: standard output cannot be written: {output.failure.strerror}")
                errors.flush()


def _if_open(stream: TextIO | None) -> TextIO | None:
    return None if getattr(stream, "closed", False) else stream


def say(message: str) -> None:
    """A line on standard error, above any progress bar."""
    tqdm.write(f"aislam: {message}", file=sys.stderr)


@contextlib.contextmanager
def noting_warnings(said: list[str]) -> Iterator[None]:
    """Adds each new warning to the list. They are still shown."""
    show = warnings.showwarning

    def note(message: Warning | str, *arguments: Any) -> None:
        if str(message) not in said:
            said.append(str(message))
        show(message, *arguments)

    with warnings.catch_warnings():
        warnings.showwarning = note  # type: ignore[assignment]
        yield
