"""Which estimator gave each evidence, which a result does not say."""

import logging
from contextlib import contextmanager


@contextmanager
def estimators_used():
    """A list that gains the name of each estimator that gives an answer in this process."""
    names, logger, handler = [], logging.getLogger("chibhs.estimators"), logging.Handler()
    handler.emit, level = lambda record: names.append(record.args[0]), logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.DEBUG)
    try:
        yield names
    finally:
        logger.setLevel(level)
        logger.removeHandler(handler)
