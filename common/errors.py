"""Every expected failure, under one root."""


class FedlogitError(Exception):
    """A failure whose message is meant for the user."""

    exit_status = 1


class InputError(FedlogitError):
    """A file, formula, setting or argument is wrong."""

    exit_status = 2


class DataError(InputError):
    """A fault in a site's data.

    The message may hold a file, a row and a value, and stays at the site. Only `outward` may
    leave it, so `kind` is a fixed phrase and `column` is a name that the study gave.
    """

    def __init__(self, message: str, *, kind: str, column: str | None = None) -> None:
        super().__init__(message)
        self.kind = kind
        self.column = column

    @property
    def outward(self) -> str:
        return f"{self.kind} in `{self.column}`" if self.column else self.kind


class PolicyError(FedlogitError):
    """A site's policy forbids a request. The reason names no value and no row."""

    def __init__(self, rule: str, reason: str) -> None:
        super().__init__(f"refused by policy rule {rule}: {reason}")
        self.rule = rule


class FitError(FedlogitError):
    """The model has no estimate on these data, or the fit did not reach it."""


class SeparationError(FitError):
    """Some terms predict the outcome perfectly, so the likelihood has no maximum."""

    terms: tuple[str, ...] = ()


class BrokerError(FedlogitError):
    """The broker cannot be reached or refused us. Trying again later may work."""


class AlreadyRunningError(FedlogitError):
    """Another copy of this party is running."""


class MessageError(FedlogitError):
    """A message is forged, damaged, too large or of another version."""


class StoreError(FedlogitError):
    """A party's own store failed, as on a full disk. The party stops; no study is harmed."""


class WaitError(FedlogitError):
    """A site will answer once something has changed on its side."""
