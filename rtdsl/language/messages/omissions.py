"""Warnings about what a model says, but that would otherwise be dropped or moved in silence."""

from rtdsl.language.messages.phrases import Message

KNOWLEDGE_WITHOUT_MEASURE = Message(
    "this `knowledge` has no effect: a model with no `measure` knows its state exactly",
    "add the measurements, as in `measure {name} sigma ...`; a large sigma leaves only this knowledge",
)
READS_NODE_BEFORE = Message(
    "this uses a control, so it applies to the last segment, and reads the state and time at node {node}, "
    "the one before `{event}`",
    "to read them at the event itself, write them as `{event}.NAME`, as in `{event}.{name}`",
)
