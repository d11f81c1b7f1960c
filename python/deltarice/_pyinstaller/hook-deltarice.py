"""ctypes loads the library, so PyInstaller cannot see that it is needed."""

from PyInstaller.utils.hooks import collect_dynamic_libs

binaries = collect_dynamic_libs("deltarice")
