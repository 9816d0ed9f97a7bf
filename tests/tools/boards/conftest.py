from support.plugins import example, install  # noqa: F401
