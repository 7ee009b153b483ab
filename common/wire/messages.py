"""The messages of the wire protocol. docs/protocol.md says when each is sent."""

from functools import cache, lru_cache
from typing import Annotated, Any, Literal, Self

from pydantic import ConfigDict, Field, PrivateAttr, TypeAdapter, ValidationError

from fedlogit.common.base.schema import Array, Record, added
from fedlogit.common.disclosure.counting import Counting
from fedlogit.common.disclosure.guard import Check, Guard
from fedlogit.common.disclosure.rules import Pooled, Rules
from fedlogit.common.errors import FedlogitError, InputError, MessageError
from fedlogit.common.plans.outcome import Revision, SiteStanding
from fedlogit.common.plans.plan import AnalysisPlan
from fedlogit.common.stats.basis import Basis
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.calendar import Calendar
from fedlogit.common.wire.handover import Consent, Handover
from fedlogit.common.wire.packing import digest, unpack
from fedlogit.common.wire.ring import COUNTS, SHORT, STANDARD, WIDE

#: How answers travel: masked in one of the rings, or readable by the coordinator.
Mode = Literal["sum", "short", "counts", "exact", "open"]
RINGS = {"sum": STANDARD, "short": SHORT, "counts": COUNTS, "exact": WIDE}

#: What EXPLORER's sites upload. Only a guarded study has the first, and only a model with products
#: the third.
Stage = Literal["roll call", "profile", "whole profile", "factors"]

#: Names one submission of a study. It is random, as the broker can read it.
RunId = Annotated[str, Field(pattern="^[0-9a-f]{32}$")]
#: A site's words, shown on the analyst's terminal.
Remark = Annotated[str, Field(max_length=2000)]


class Hello(Record):
    """A site has connected, or is about to leave: send whatever it is owed."""

    kind: Literal["hello"] = "hello"
    number: int
    leaving: bool = False
    #: The site has said Hello before, since it started.
    again: bool = False
    #: The studies that the site still keeps data for.
    runs: tuple[RunId, ...] = ()


#: Among a Hello's runs, it says that the site knows About. Version 0.1.0 refuses any new key or
#: kind of message, but takes this for a study that is over, and answers Closed.
KNOWS_ABOUT = "0" * 32


class About(Record):
    """What a party can do. One that does not say is version 0.1.0."""

    #: Parties of every later version must be able to read it, whatever it has gained.
    model_config = ConfigDict(extra="ignore")

    kind: Literal["about"] = "about"
    #: Rises with each About of the sender.
    number: int = 0
    version: str = Field("0.1.0", max_length=40)
    features: tuple[str, ...] = ()
    #: The features that a site's policy demands of every study.
    requires: tuple[str, ...] = ()
    #: The coordinator asks for the site's own.
    query: bool = False
    #: From a coordinator that was restored: the studies that it takes for open.
    runs: tuple[RunId, ...] = ()
    #: The variables that a site's policy offers to analysts, with their levels.
    offer: dict[str, tuple[str, ...]] = added({})


class Welcome(Record):
    kind: Literal["welcome"] = "welcome"
    number: int


#: Asks a site for a new Hello. Version 0.1.0 takes it for a stale Welcome, and passes it over.
SAY_HELLO = Welcome(number=-1)


class Request(Record):
    function: str
    arguments: dict[str, Any] = {}
    #: Where arguments differ by site: the digest of each site's, and the recipient's own.
    own_digests: dict[str, bytes] = {}
    own: dict[str, Any] = {}


class Task(Record):
    """One part of one exchange of a synchronous study."""

    kind: Literal["task"] = "task"
    run: RunId
    study: Study
    sites: tuple[str, ...]
    exchange: int
    part: int
    mode: Mode
    requests: tuple[Request, ...]
    pooled: Pooled | None = None
    basis: Basis | None = None
    #: Use the rows that are in this EXPLORER study, so that none that it holds back are shown.
    rows_of: RunId | None = None
    guard: Guard | None = added(None)
    #: In an analysis of a plan, how far its pooled counts have been checked.
    counting: Counting | None = added(None)

    _sent: dict[str, Any] | None = PrivateAttr(None)

    @classmethod
    def from_wire(cls, content: dict[str, Any]) -> Self:
        task = cls.model_validate(content)
        task._sent = content
        return task

    def as_sent(self) -> dict[str, Any]:
        """Another version may dump the same task otherwise, so pads derive from this."""
        return self._sent or self.model_dump()

    def digest(self) -> bytes:
        """The same at every site that was given the same task."""
        sent = self.as_sent()
        shared = [{k: v for k, v in each.items() if k != "own"} for each in sent["requests"]]
        return digest(sent | {"requests": shared})


class Answer(Record):
    kind: Literal["answer"] = "answer"
    run: RunId
    exchange: int
    part: int
    masked: bytes = b""
    open: tuple[Any, ...] = ()
    rules: Rules
    notes: tuple[Remark, ...] = ()
    #: For a guarded task: what was counted, and the masked counts.
    checks: tuple[Check, ...] = added(())
    counts: bytes = added(b"")


class Refusal(Record):
    """A site cannot answer: for good, or until something changes there."""

    kind: Literal["refusal"] = "refusal"
    run: RunId
    exchange: int
    reason: Remark
    final: bool
    bad_input: bool = False


class Closed(Record):
    """The study is over: forget its rows."""

    kind: Literal["closed"] = "closed"
    run: RunId
    #: No total of it was opened, so a study on other sites cannot be set against it.
    unopened: bool = added(False)


class Gaussian(Record):
    """A posterior on the standardised scale, in the layout of a factor."""

    version: int
    natural: Array


class Batch(Record):
    """Asks a key holder for the summed pads of these uploads."""

    number: int
    escrows: tuple[bytes, ...]


class Tally(Record):
    """The rows in a total, and the zeros and ones of each design column and of the outcome."""

    rows: int
    zeros: tuple[int, ...]
    ones: tuple[int, ...]


class Columns(Record):
    """Of the rows that a study began with: each design column and the outcome."""

    patients: float
    mean: Array
    sd: Array
    #: As shares of the rows.
    zeros: Array


class Bulletin(Record):
    """All that a site needs to know of an EXPLORER study. Each replaces the one before."""

    kind: Literal["bulletin"] = "bulletin"
    run: RunId
    study: Study
    holders: tuple[str, ...]
    serial: int
    #: The latest Hello from the recipient, which shows that this bulletin is not a stale one.
    hello: int
    #: The recipient's latest upload that has arrived, and that is in the posterior.
    received: int
    included: int
    #: How many sites the study has.
    sites: int
    #: Rises whenever the total starts again, and the sites with it.
    phase: int
    stage: Stage
    #: Whether the recipient's rows are in `pooled`.
    counted: bool
    basis: Basis | None = None
    pooled: Pooled | None = None
    posterior: Gaussian | None = None
    batch: Batch | None = None
    #: The batch that needs an upload from the recipient, news or not.
    refresh: int | None = None
    #: Every change of the key holders so far, and the one that they are asked to sign.
    handovers: tuple[Handover, ...] = added(())
    proposal: Handover | None = added(None)
    #: Score new patients with this posterior before learning from them.
    scoring: bool = added(False)
    #: For a guarded study: its sites' part in the opening, the sites whose rows are counted, and
    #: the tallies of the present total and of the first.
    guard: Guard | None = added(None)
    members: tuple[str, ...] = added(())
    tallies: tuple[Tally, ...] = added(())
    #: For a study with a half-life. The posterior is that of its `today`.
    calendar: Calendar | None = added(None)
    #: For a site that has yet to send factors, to compare its own columns with.
    columns: Columns | None = added(None)


class Upload(Record):
    kind: Literal["upload"] = "upload"
    run: RunId
    number: int
    #: It builds on this upload, which a coordinator restored from a backup may lack.
    after: int
    phase: int
    #: Set when the upload has no news and only makes up that batch's numbers.
    refresh: int | None = None
    withdrawal: bool = False
    masked: bytes
    escrows: dict[str, bytes]
    rules: Rules
    #: Of the key holders that its pad is in escrow with.
    term: int = added(0)
    #: Of the calendar that its weights are by.
    era: int = added(0)
    #: In a guarded opening: what the counts at its end are of.
    checks: tuple[Check, ...] = added(())


class Share(Record):
    """For each of some seeds that a holder has, the sum of its pads over a batch."""

    kind: Literal["share"] = "share"
    run: RunId
    batch: int
    pads: tuple[tuple[int, bytes], ...]


class SiteStatus(Record):
    """A site has dealt with a bulletin, and this is where it stands."""

    kind: Literal["standing"] = "standing"
    run: RunId
    #: Rises with each SiteStatus of the site, so that a late one is not taken for news.
    number: int
    serial: int
    state: Literal["working", "active", "waiting", "refused", "withdrawn"]
    #: The posterior version that the site has nothing to add to; 0 during the opening.
    settled: int | None = None
    reason: Remark = ""
    bad_input: bool = False
    notes: tuple[Remark, ...] = ()
    #: From a key holder: the sites whose keys it has pinned.
    peers: tuple[str, ...] | None = None
    consent: Consent | None = added(None)
    #: In a study with a half-life: the day by the site's clock.
    day: int | None = added(None)


class PlanText(Record):
    """A plan as bytes, so that its digest and signature are the same under every version."""

    content: bytes = Field(repr=False)
    #: None for a plan that was submitted at the coordinator's own home.
    analyst: str | None = Field(None, pattern=r"^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$")
    signature: bytes = Field(b"", repr=False)

    @property
    def plan(self) -> AnalysisPlan:
        """Raises InputError if this version cannot read it."""
        return _read_plan(self.content)


@lru_cache(maxsize=16)
def _read_plan(content: bytes) -> AnalysisPlan:
    try:
        return AnalysisPlan.model_validate(unpack(content))
    except (ValidationError, MessageError):
        raise InputError("this version of fedlogit cannot read the plan; upgrade it") from None


class Proposal(Record):
    """A plan or an amendment, for a person at the site to approve."""

    kind: Literal["proposal"] = "proposal"
    run: RunId
    revision: int = Field(ge=1)
    #: The revision whose frozen rows it uses. A new number asks for a refresh.
    rows: int = Field(ge=1)
    text: PlanText
    #: The sites of each analysis that names none.
    sites: tuple[str, ...]
    #: What each revision changed, for the site's copy of the results.
    history: tuple[Revision, ...] = ()


class PlanStatus(Record):
    """Where a site stands on a plan. It is sent with each change, and before each Hello."""

    kind: Literal["plan status"] = "plan status"
    run: RunId
    #: Rises with each PlanStatus of the site, so that a late one is not taken for news.
    number: int
    standing: SiteStanding
    #: For each analysis whose Finding it holds, the run that this is of.
    findings: dict[str, RunId] = {}


class Finding(Record):
    """How an analysis of a plan ended, for a site that served it."""

    kind: Literal["finding"] = "finding"
    run: RunId
    analysis: str = Field(max_length=40)
    of: RunId
    #: A packed AnalysisOutcome, which a later version may have added to.
    outcome: bytes


class Bundle(Record):
    """Messages about one plan, each packed, to be handled in one turn."""

    kind: Literal["bundle"] = "bundle"
    run: RunId
    messages: tuple[bytes, ...]


class Piece(Record):
    """Part of a message that is compressed with zlib. A small message has one."""

    kind: Literal["piece"] = "piece"
    run: RunId
    #: The same in all the pieces of one message.
    whole: int = Field(ge=0)
    index: int = Field(ge=0)
    count: int = Field(ge=1)
    content: bytes


class Ask(Record):
    """An analyst's request, and the only message that the coordinator takes from one."""

    kind: Literal["ask"] = "ask"
    #: Names the request, for its reply.
    run: RunId
    action: Literal["submit", "status", "result", "evaluate", "cancel"]
    name: str = Field("", max_length=200)
    study: Study | None = None
    #: Send no model of a study that is still running.
    when_done: bool = False
    plan: PlanText | None = added(None)
    #: Why a study or a plan is cancelled.
    reason: str = added("", max_length=1000)


class Reply(Record):
    """One piece of the answer to an Ask."""

    kind: Literal["reply"] = "reply"
    run: RunId
    part: int
    parts: int
    content: bytes


Message = (
    Hello
    | Ask
    | Reply
    | About
    | Welcome
    | Task
    | Answer
    | Refusal
    | Closed
    | Bulletin
    | Upload
    | Share
    | SiteStatus
    | Proposal
    | PlanStatus
    | Finding
    | Bundle
    | Piece
)


@cache
def _adapter() -> TypeAdapter[Message]:
    return TypeAdapter(Annotated[Message, Field(discriminator="kind")])


def run_of(message: Message) -> str:
    return "" if isinstance(message, Hello | About | Welcome) else message.run


def decode(payload: bytes) -> Message:
    content = unpack(payload)
    try:
        if isinstance(content, dict) and content.get("kind") == "task":
            return Task.from_wire(content)
        return _adapter().validate_python(content)
    except (ValidationError, FedlogitError, TypeError):
        raise MessageError("not a message of this protocol version") from None
