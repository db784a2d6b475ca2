"""What a data set's format has to say about itself."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from numpy.typing import NDArray

from airfusion_perception.data.annotation import Annotation
from airfusion_perception.data.index import Recording, Scenario

if TYPE_CHECKING:
    from airfusion_perception.data.settings import DatasetSettings


class Reader(ABC):
    """A format: where its files are, and what their poses and labels mean.

    `Dataset` does the rest, which is the same for all formats: it picks the helpers, reads the
    clouds, adds errors and delay, and goes on past damaged files.
    """

    defaults: ClassVar[Mapping[str, Any]] = {}  # the `dataset.*` settings that differ from OPV2V's
    # A box is scored if all its corners are in range in x and y, and this many in z as well.
    corners_in_height: ClassVar[int] = 8
    lists_what_it_sees: ClassVar[bool] = True  # or an agent's labels include what others see
    unread: ClassVar[tuple[str, ...]] = ()  # the settings for conventions that the format fixes
    ids_last: ClassVar[bool] = True  # a vehicle keeps its id from one frame to the next

    def __init__(self, root: Path, settings: "DatasetSettings") -> None:
        self.root, self.settings = root, settings
        self.scenarios = self.find_scenarios()

    @abstractmethod
    def find_scenarios(self) -> dict[str, Scenario]:
        """The scenarios under `root`, by name. Raises `InputError` if there are none."""

    @abstractmethod
    def read_annotation(self, recording: Recording) -> Annotation:
        """The sensor's pose and the vehicles, in the world. May raise `DamagedFileError`."""

    def body_m(self, recording: Recording) -> tuple[float, float, float] | None:
        """Where the sensor sees its own carrier: x from, x to, and half the width."""
        return self.settings.body_m

    def fixed_pose(self, recording: Recording, annotation: Annotation) -> NDArray | None:
        """The pose of the agent's earlier clouds too, if they have none of their own."""
        return None

    def validation_split(self) -> tuple[Path, str | None] | None:
        """The `root` and `split` of the frames to validate on, if the data set has them."""
        return None
