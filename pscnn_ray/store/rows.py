"""The rows of the stored tables, and the parts of work that go to Ray's actors.

They are dicts, as that is how Arrow gives and takes them. A reader may have asked for only some
columns, and a table of an earlier format may lack those that are marked as not required.
"""

from typing import NotRequired, TypedDict


class WindowCell(TypedDict):
    """A rectangle of a source's pixels."""

    column: int
    row: int
    width: int
    height: int


class Located(TypedDict):
    """Any row that is about a window of a file."""

    source: str
    window: WindowCell


class TileRow(Located):
    """A row from which a worker can read the window's pixels."""

    id: str
    # This is the `Source` as JSON.
    reader: str


class LabelledRow(TileRow):
    """A tile that the user has labelled."""

    label: bool
    held_out: bool
    # An unused tile overlaps a held-out one, so nothing learns from it.
    unused: bool
    # The user drew this. It is WKB in the source's pixels.
    outline: bytes | None
    kwp: float | None
    score: NotRequired[float]


class LabelImages(TypedDict):
    """A tile's first label, with the evidence for it. Each image is `height` × `width` bytes."""

    height: int
    width: int
    activation: bytes
    support: bytes
    mask: bytes
    drawn: bool
    taught: bool
    kwp: float | None


class PseudoLabelRow(TileRow, LabelImages):
    """A positive tile as mining left it."""

    score: float
    mined: bool


class CorrectionRow(TileRow):
    """A positive tile as one round of correction left it. Areas are in pixels."""

    decision: str
    predicted_area: int
    initial_area: int
    previous_area: int | None
    label_area: int
    height: int
    width: int
    mask: bytes


class TrainingRow(TileRow):
    """A tile that a network learns from. A positive has a `mask`, and a negative has a `weight`."""

    height: NotRequired[int]
    width: NotRequired[int]
    mask: NotRequired[bytes]
    weight: NotRequired[float]


class MiningPart(TypedDict):
    """What one actor mines at a time: some of the user's tiles, or some blocks of imagery."""

    number: int
    labelled: list[LabelledRow]
    blocks: list[TileRow]
    # The user says that these blocks hold no panels.
    empty: bool


class BlockToMap(TileRow):
    """A block of imagery that is to be mapped."""

    # These sources, as JSON, go on beyond its file's edge.
    neighbours: list[str]


class MappingPart(TypedDict):
    """What one actor maps at a time."""

    number: int
    blocks: list[BlockToMap]


class BlockFacts(TypedDict, total=False):
    """What mapping found out about a block. One that couldn't be read has only the `error`."""

    error: str
    precision: str
    ground_m2: float
    # This is the outline of the pixels that have data, if some have none.
    footprint: bytes
    # These are the pixels without data, as compressed bits.
    missing: bytes
    probabilities: bytes
    thumbnail: bytes


class BlockRow(Located, BlockFacts):
    """A block that has been mapped."""


class PieceRow(TypedDict):
    """An array as one block saw it."""

    source: str
    # The outline is WKB, in the source's pixels.
    outline: bytes
    confidence: float
    features: bytes


class Scored(TypedDict):
    """What decides whether a candidate is kept."""

    id: str
    confidence: float
    score: float


class MemberRow(Scored):
    """A piece, with the candidate that it belongs to."""

    source: str
    outline: bytes


class CandidateRow(MemberRow):
    """A whole array that the U-Net found."""

    # The geometry is WKB, in the map's coordinate system.
    geometry: bytes
    area_m2: float
    features: bytes
