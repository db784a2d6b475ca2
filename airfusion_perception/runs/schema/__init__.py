"""The settings of each command. Hydra composes them from conf/, and these classes check them."""

from airfusion_perception.runs.schema.base import DEFAULT_CHECKPOINT as DEFAULT_CHECKPOINT
from airfusion_perception.runs.schema.base import DatasetSource as DatasetSource
from airfusion_perception.runs.schema.base import Help as Help
from airfusion_perception.runs.schema.base import Output as Output
from airfusion_perception.runs.schema.pipeline import Inference as Inference
from airfusion_perception.runs.schema.pipeline import Pipeline as Pipeline
from airfusion_perception.runs.schema.studies import Compare as Compare
from airfusion_perception.runs.schema.studies import Eval as Eval
from airfusion_perception.runs.schema.studies import Report as Report
from airfusion_perception.runs.schema.studies import Reproduce as Reproduce
from airfusion_perception.runs.schema.studies import Score as Score
from airfusion_perception.runs.schema.studies import Simulate as Simulate
from airfusion_perception.runs.schema.studies import Sweep as Sweep
from airfusion_perception.runs.schema.studies import View as View
from airfusion_perception.runs.schema.training import Check as Check
from airfusion_perception.runs.schema.training import Train as Train

BY_COMMAND = {
    schema.__name__.lower(): schema
    for schema in (Eval, Sweep, Compare, Train, Reproduce, Simulate, Check, Score, View, Report)
}
