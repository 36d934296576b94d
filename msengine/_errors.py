"""Errors and warnings meant for users: their message is complete without a traceback."""


class MsengineError(Exception):
    """Something the user can put right. The message says what, where and how."""


class SpecError(MsengineError):
    """A spec is malformed or asks for something impossible."""


class DataError(MsengineError):
    """Data cannot be read, or break a data rule."""


class FitError(MsengineError):
    """An estimator has no answer for these data."""


class PluginError(MsengineError):
    """A plugin is missing, broken, or does not keep its contract."""


class ModelFileError(MsengineError):
    """A model file cannot be opened, or a model cannot be put in one."""


class NotFoundError(MsengineError, KeyError):
    """A group or transition was asked for by a name that the model does not have."""

    __str__ = Exception.__str__  # KeyError would put the message in quotes


class MsengineWarning(UserWarning):
    """A result was produced, but should be read with this in mind."""
