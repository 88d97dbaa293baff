"""The classes that users hold. Labels go on here."""
