"""Reading back what was logged, with TensorBoard's own reader."""

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator


def read(folder):
    return EventAccumulator(str(folder), size_guidance={"scalars": 0, "images": 0}).Reload()


def curve(events, tag):
    return {event.step: event.value for event in events.Scalars(tag)}
