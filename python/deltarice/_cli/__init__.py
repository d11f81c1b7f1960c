"""The `deltarice` command. docs/architecture.md says what each module does."""

# In every process that runs a part of the command, input may use the common plugins.
import hdf5plugin  # noqa: F401
