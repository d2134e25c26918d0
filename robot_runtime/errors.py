"""The one exception that means "the user can mend this"."""


class InputError(Exception):
    """A mistake in a setting, argument or file. The text names the place and the cure."""
