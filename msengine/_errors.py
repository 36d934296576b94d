"""Errors and warnings meant for users: their message is complete without a traceback."""

from collections.abc import Sequence


class MsengineError(Exception):
    """Something the user can put right. The message says what, where and how."""


class SpecError(MsengineError):
    """A spec is malformed or asks for something impossible."""


class DataError(MsengineError):
    """Data cannot be read, or break a data rule."""


class FitError(MsengineError):
    """An estimator has no answer for these data.

    `terms` names those that cannot be estimated, if that is the cause, the most to blame first.
    The engine may then leave one out, with a warning, and fit again.
    """

    def __init__(self, *args: object, terms: Sequence[str] = ()) -> None:
        super().__init__(*args)
        self.terms = tuple(terms)


class PluginError(MsengineError):
    """A plugin is missing, broken, or does not keep its contract."""


class ModelFileError(MsengineError):
    """A model file cannot be opened, or a model cannot be put in one."""


class NotFoundError(MsengineError, KeyError):
    """A group or transition was asked for by a name that the model does not have."""

    __str__ = Exception.__str__  # KeyError would put the message in quotes


class MsengineWarning(UserWarning):
    """A result was produced, but should be read with this in mind."""
