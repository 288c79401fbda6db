"""Users are meant to see these errors."""


class InputError(ValueError):
    """Bad input, which stays bad until it is changed. The message names the file, cause and fix."""


class PassingError(OSError):
    """A full disk or a failing network. Nothing is wrong with the input, so the command can resume."""


def explained(error: BaseException | None) -> InputError | PassingError | None:
    """Return an error as users should see it, without Ray's wrapping. Our own faults give `None`."""
    while cause := getattr(error, "cause", None):
        error = cause
    if isinstance(error, InputError | PassingError):
        return error
    if isinstance(error, PermissionError):
        return PassingError(
            f"{error} (check your rights; if the requester pays, set AWS_REQUEST_PAYER=requester)"
        )
    # By name, as importing them is slow.
    if type(error).__module__.startswith(("botocore", "aiobotocore", "aiohttp")):
        return PassingError(
            f"S3 fails: {error} (check the network, the credentials and AWS_ENDPOINT_URL)"
        )
    if isinstance(error, OSError):
        return PassingError(f"{error} (check the disk or the network)")
    return None


def counted(number: int, noun: str) -> str:
    """Put a number before a noun, as in "1 file" and "2,000 files"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
