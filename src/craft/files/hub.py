"""One commit of a model on the Hugging Face hub, or what the hub's cache holds of it."""

import logging
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import Any

from huggingface_hub import (
    HfApi,
    constants,
    get_hf_file_metadata,
    get_session,
    hf_hub_download,
    hf_hub_url,
    try_to_load_from_cache,
)
from huggingface_hub.errors import (
    GatedRepoError,
    HfHubHTTPError,
    HFValidationError,
    OfflineModeIsEnabled,
    RepositoryNotFoundError,
    RevisionNotFoundError,
)
from huggingface_hub.utils import hf_raise_for_status, parse_ratelimit_headers

from craft.errors import CraftError, printable
from craft.files.rate_limits import BUSY, retry_after, send_patiently

log = logging.getLogger(__name__)

_DOWNLOADS_AT_ONCE = 8
_CONFIGS = ("config.json", "adapter_config.json")
_PAUSES = (1.0, 2.0, 4.0, 8.0)


def _asked_pause(headers: Mapping[str, str]) -> float | None:
    """The hub has a header of its own for when a used-up limit begins anew."""
    limit, pause = parse_ratelimit_headers(headers), retry_after(headers)
    return limit.reset_in_seconds + 1 if pause is None and limit and not limit.remaining else pause


def wait_out_rate_limits() -> None:
    """For every later request of the hub's client, which transformers and datasets use too.

    By itself the client retries only some calls, reads no dates, and waits without a bound.
    """
    client = get_session()

    def send(request: Any, **options: Any) -> Any:
        def once() -> Any:
            return type(client).send(client, request, **options)

        if request.method == "PUT":  # A user's upload, whose body can be read only once.
            return once()
        response = send_patiently(once, _asked_pause, _PAUSES)
        if response.status_code in BUSY:  # Raised here, so that the client does not begin waits of its own.
            response.read()
            hf_raise_for_status(response)
        return response

    client.send = send  # type: ignore[method-assign]


def _reason(error: BaseException, revision: str | None) -> str:
    """The client wraps many a refusal in an error that only speaks of the connection."""
    while error.__cause__ and not isinstance(error, HfHubHTTPError | OfflineModeIsEnabled):
        error = error.__cause__
    said = f' The hub says: "{words}"' if (words := getattr(error, "server_message", None)) else ""
    match error:
        case GatedRepoError():
            return f"It is gated. Accept its terms on its page, and log in with `hf auth login`.{said}"
        case RepositoryNotFoundError():
            return "The name was not found. Check its spelling, or for a private model run `hf auth login`."
        case RevisionNotFoundError():
            return f"It has no branch, tag or commit {revision} (model.revision)."
        case OfflineModeIsEnabled():
            return "HF_HUB_OFFLINE is set, so nothing is downloaded."
        case HfHubHTTPError():
            answer = error.response
            pause = _asked_pause(answer.headers) if answer.status_code in BUSY else None
            asked = f" It asks for a pause of {pause:.0f} s." if pause else ""
            return f"The answer was {answer.status_code} {answer.reason_phrase}.{said}{asked}"
        case HFValidationError():
            return f"That is not a valid name. {error}"
    return f"{type(error).__name__}: {' '.join(str(error).split())}"


def _refusal(name: str, revision: str | None, error: BaseException) -> CraftError:
    what = f"{revision} of it" if revision else "it"
    return CraftError(
        f"model.path={name} is not a folder, and the Hugging Face hub did not supply {what}. "
        + printable(_reason(error, revision))
    )


@contextmanager
def _named_refusal(name: str, revision: str | None) -> Iterator[None]:
    try:
        wait_out_rate_limits()
        yield
    except Exception as error:  # The hub client raises its own, httpx's and the OS's errors.
        raise _refusal(name, revision, error) from error


@dataclass(frozen=True)
class HubCommit:
    name: str
    commit: str
    files: frozenset[str]
    """Those that can be had, by their paths in the repository."""
    why_only_cached: str | None = None

    @classmethod
    def find(cls, name: str, revision: str | None) -> "HubCommit":
        """`revision` is a branch, a tag or a commit. None is the main branch."""
        try:
            wait_out_rate_limits()
            info = HfApi().model_info(name, revision=revision, timeout=constants.HF_HUB_ETAG_TIMEOUT)
        except HFValidationError as error:
            raise _refusal(name, revision, error) from error
        except Exception as error:
            return cls._cached(name, revision, error)
        files = frozenset(file.rfilename for file in info.siblings or ())
        for config in files.intersection(_CONFIGS):
            # Asked for by its branch, a file leaves the branch's commit in the cache, for use offline.
            with _named_refusal(name, revision):
                hf_hub_download(name, config, revision=revision)
        return cls(name, str(info.sha), files)

    @classmethod
    def _cached(cls, name: str, revision: str | None, error: Exception) -> "HubCommit":
        cached = (try_to_load_from_cache(name, config, revision=revision) for config in _CONFIGS)
        if (config := next((path for path in cached if isinstance(path, str)), None)) is None:
            raise _refusal(name, revision, error) from error
        folder, reason = Path(config).parent, printable(_reason(error, revision))
        if not isinstance(error, OfflineModeIsEnabled):
            log.warning(
                "The hub did not supply %s, so the cached commit %s is used. %s", name, folder.name, reason
            )
        return cls(name, folder.name, files_in(folder), reason)

    def download(self, files: Iterable[str]) -> list[Path]:
        """A file that is in the cache costs no request."""
        with _named_refusal(self.name, self.commit), ThreadPool(_DOWNLOADS_AT_ONCE) as pool:
            return pool.map(lambda file: Path(hf_hub_download(self.name, file, revision=self.commit)), files)

    def check_access(self, files: Iterable[str]) -> None:
        """Fails as `download` would. A gated model lists its files, and may give out the small ones."""
        with _named_refusal(self.name, self.commit):
            for file in files:
                if not isinstance(try_to_load_from_cache(self.name, file, revision=self.commit), str):
                    get_hf_file_metadata(hf_hub_url(self.name, file, revision=self.commit))


def find_on_hub(name: str, revision: str | None) -> HubCommit | None:
    """None for a folder."""
    folder = Path(name).expanduser()
    if folder.is_dir():
        if revision is not None:
            raise CraftError(f"model.revision is for a hub name, and model.path={name} is a folder.")
        return None
    if name.startswith(("/", ".", "~")) or name.count("/") > 1 or folder.exists():
        raise CraftError(f"model.path={name} is not a folder.")
    return HubCommit.find(name, revision)


@contextmanager
def under_keys(path: str, revision: str) -> Iterator[None]:
    """For errors about a model that other keys name than model.path and model.revision."""
    try:
        yield
    except CraftError as error:
        keys = {"path": path, "revision": revision}
        raise CraftError(re.sub(r"model\.(path|revision)", lambda key: keys[key[1]], str(error))) from error


def files_in(folder: Path) -> frozenset[str]:
    """As a repository would list them, down to one folder deep."""
    paths = (*folder.glob("*"), *folder.glob("*/*"))
    return frozenset(path.relative_to(folder).as_posix() for path in paths if path.is_file())
