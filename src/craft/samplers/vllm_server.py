"""vLLM servers that the user has started. Weights reach them through a folder that they can read."""

import logging
import shutil
import uuid
from collections import deque
from collections.abc import Callable, Sequence
from multiprocessing.pool import ThreadPool
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Annotated, Any

import numpy as np
import requests
import torch
from pydantic import Field, HttpUrl, PositiveFloat, PositiveInt
from requests.adapters import HTTPAdapter
from safetensors import SafetensorError
from safetensors.torch import save_file

from craft.cluster.hardware import Hardware
from craft.errors import CraftError, RunStopped
from craft.policy.model import Policy
from craft.policy.source import ModelSource
from craft.policy.weights import Weights, adapter_factors, weights_for_vllm
from craft.samplers.base import Completion, Request, Sampler, SamplerContext
from craft.samplers.vllm import refuse_for_vllm, stop_rules
from craft.samplers.vllm_adapter import adapter_slot, write_adapter

log = logging.getLogger(__name__)

_FILE_BYTES = 1 << 30
# Spelt out, as a server would otherwise fill them in from the model's generation config.
_UNTRUNCATED = {"top_p": 1.0, "top_k": 0, "min_p": 0.0, "repetition_penalty": 1.0}


class _Server:
    def __init__(self, url: HttpUrl, timeout: float, connections: int) -> None:
        self._url, self._timeout = str(url).rstrip("/"), timeout
        self.name = f"The vLLM server at {url.host}:{url.port}"
        self._proven = False
        self._adapter: str | None = None
        self._session = requests.Session()
        self._session.trust_env = False  # A proxy for the internet must not get a cluster's own traffic.
        self._session.mount(f"{url.scheme}://", HTTPAdapter(pool_maxsize=connections))

    def ask(self, route: str, body: dict[str, Any] | None = None) -> Any:
        method = "GET" if body is None else "POST"
        try:
            reply = self._session.request(
                method, self._url + route, json=body, timeout=self._timeout, allow_redirects=False
            )
            if reply.status_code == 200:
                return reply.text if route.endswith("_lora_adapter") else reply.json()
        except requests.Timeout as error:
            raise CraftError(
                f"{self.name} did not answer {route} in {self._timeout:g} s (sampler.timeout)."
            ) from error
        except requests.RequestException as error:
            raise CraftError(f"{self.name} failed on {route}: {type(error).__name__}.") from error
        if reply.status_code == 404 and not route.startswith("/v1"):
            raise CraftError(f"{self.name} has no {route}. Start it with VLLM_SERVER_DEV_MODE=1.")
        if reply.status_code == 400 and body and "body.stop" in reply.text:
            raise CraftError(
                f"{self.name} refuses the environment's stop texts. "
                f"Start it with VLLM_MAX_STOP_STRINGS={len(body['stop'])}."
            )
        raise CraftError(f"{self.name} answered {route} with {reply.status_code}: {reply.text[:300]!r}")

    def check(self, max_tokens: int) -> None:
        self.ask("/weight_info")
        context = self.ask("/v1/models")["data"][0]["max_model_len"]
        if context < max_tokens:
            raise CraftError(f"{self.name} needs --max-model-len {max_tokens} or more. It has {context}.")
        if self._likeliest_logp(1.0) == self._likeliest_logp(2.0):
            raise CraftError(f"{self.name} must be started with --logprobs-mode processed_logprobs.")

    def _likeliest_logp(self, temperature: float) -> float:
        body = {"prompt": [0], "max_tokens": 1, "logprobs": 1, "temperature": temperature} | _UNTRUNCATED
        return max(self.ask("/v1/completions", body)["choices"][0]["logprobs"]["top_logprobs"][0].values())

    def _reload(self, folder: Path) -> None:
        self.ask("/collective_rpc", {"method": "reload_weights", "kwargs": {"weights_path": str(folder)}})

    def _prove_reload(self, folder: Path) -> None:
        """A server only logs the tensors that a reload misses. Zeroed before a second one, they stay so."""
        try:
            loaded = self.ask("/weight_checker", {"action": "checksum"})["checksums"]
        except (CraftError, KeyError):
            log.warning("%s gives no checksums, so nothing proves that it takes every tensor.", self.name)
            return
        self.ask("/weight_checker", {"action": "reset"})
        self._reload(folder)
        if missed := self.ask("/weight_checker", {"action": "compare", "baseline": loaded})["mismatches"]:
            raise CraftError(
                f"{self.name} takes no new weights for {len(missed)} of its tensors, such as {missed[0]!r}, "
                "and must be restarted. If they are a vision tower's, add --language-model-only. "
                "Otherwise use sampler=transformers with this model."
            )

    def load(self, folder: Path, version: str) -> None:
        self._reload(folder)
        if not self._proven:
            self._prove_reload(folder)
            self._proven = True
        self._begin(version)

    def takes_adapters(self) -> bool:
        try:
            return "/v1/load_lora_adapter" in self.ask("/openapi.json")["paths"]
        except (CraftError, LookupError, TypeError):
            return False

    def load_adapter(self, folder: Path, version: str) -> None:
        """Requests then name `version` as their model."""
        try:
            self.ask("/v1/load_lora_adapter", {"lora_name": version, "lora_path": str(folder)})
        except CraftError as error:
            raise CraftError(
                f"{error} It needs --enable-lora, and a --max-lora-rank that is enough."
            ) from error
        self._begin(version)
        if self._adapter:
            self.ask("/v1/unload_lora_adapter", {"lora_name": self._adapter})
        self._adapter = version

    def _begin(self, version: str) -> None:
        # Requests that a stopped run left behind would otherwise hold on to the cache.
        if not self.ask("/reset_prefix_cache?reset_running_requests=true", {})["success"]:
            raise CraftError(f"{self.name} did not reset its prefix cache, which the old weights filled.")
        self.ask("/update_weight_version", {"new_version": version})


def _write_weights(weights: Weights, folder: Path) -> None:
    try:
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        part: dict[str, torch.Tensor] = {}
        for number, (name, tensor) in enumerate(weights):
            if sum(held.nbytes for held in part.values()) > _FILE_BYTES:
                save_file(part, folder / f"model-{number}.safetensors")
                part = {}
            part[name] = tensor.to("cpu", copy=True).contiguous()
        save_file(part, folder / "model-last.safetensors")
        for file in folder.iterdir():
            file.chmod(folder.stat().st_mode & 0o666)  # safetensors writes for the owner alone.
    except (OSError, SafetensorError) as error:
        raise CraftError(f"Cannot write the servers' weights to {folder}: {error}") from error


class VllmServerSampler(Sampler):
    def __init__(
        self,
        urls: Annotated[list[HttpUrl], Field(min_length=1)],
        weights_dir: Path | None = None,
        timeout: PositiveFloat = 600,
        max_requests: PositiveInt = 256,
    ) -> None:
        self._servers = [_Server(url, timeout, max_requests) for url in urls]
        self._weights_dir = weights_dir
        self._max_requests = max_requests
        self._pool: ThreadPool | None = None
        self._has_base = False

    def why_not_ahead(self, hardware: Hardware) -> str | None:
        return None

    def check(self, ranks: int, max_tokens: int) -> None:
        for server in self._servers:
            try:
                server.check(max_tokens)
            except (LookupError, TypeError) as error:
                raise CraftError(f"{server.name} does not answer as vLLM does.") from error

    def check_model(self, source: ModelSource) -> None:
        refuse_for_vllm(source)

    def start(self, context: SamplerContext) -> None:
        self._context = context
        for server in self._servers:  # A server limits their number, and that should show before loading.
            server.ask("/v1/completions", {"prompt": [0], "max_tokens": 1, "stop": list(context.stop)})
        slot = adapter_slot(context)
        taken = bool(slot) and all(server.takes_adapters() for server in self._servers)
        self._sends_adapter = all(context.ranks.gather(taken))
        if slot and not self._sends_adapter:
            flags = f"VLLM_ALLOW_RUNTIME_LORA_UPDATING=1 and --enable-lora --max-lora-rank {slot}"
            log.info("Each step sends the whole model. Servers with %s get only the adapter.", flags)

    def sync(self, policy: Policy) -> None:
        context = self._context
        if not (self._sends_adapter and self._has_base):
            weights = weights_for_vllm(policy.model, context.source, context.dtype, not self._sends_adapter)
            self._send(weights, _write_weights, _Server.load)
            self._has_base = True
        if self._sends_adapter:
            self._send(adapter_factors(policy.model), write_adapter, _Server.load_adapter)

    def _send(
        self,
        weights: Weights,
        write: Callable[[Weights, Path], None],
        load: Callable[[_Server, Path, str], None],
    ) -> None:
        context, version, failure = self._context, uuid.uuid4().hex, None
        if context.ranks.rank == 0:
            folder = (self._weights_dir or context.scratch).expanduser().resolve() / "craft_server_weights"
            try:
                write(weights, folder)
                with ThreadPool(len(self._servers)) as pool:
                    pool.map(lambda server: load(server, folder, version), self._servers)
            except CraftError as error:
                failure = str(error)
            shutil.rmtree(folder, ignore_errors=True)
        deque(weights, maxlen=0)  # Gathering shards takes every rank, to the last tensor.
        self._version, failure = context.ranks.gather((version, failure))[0]
        if failure:
            raise RunStopped(failure)

    def submit(self, requests: Sequence[Request]) -> None:
        if self._pool is None:
            self._pool, self._open = ThreadPool(self._max_requests), 0
            self._replies: SimpleQueue[Completion | BaseException] = SimpleQueue()
        for request in requests:
            self._pool.apply_async(self._complete, (request,), {}, self._replies.put, self._replies.put)
        self._open += len(requests)

    def _complete(self, request: Request) -> Completion:
        context = self._context
        # An episode's turns go to one server, whose cache holds their prefix.
        server = self._servers[(request.id + context.ranks.rank) % len(self._servers)]
        body = _UNTRUNCATED | {
            "prompt": request.prompt.tolist(),
            "temperature": request.temperature,
            "seed": request.seed,
            "max_tokens": request.max_tokens or context.max_response_tokens,
            **stop_rules(context, request),
            "logprobs": 0,
            "return_token_ids": True,
            "return_tokens_as_token_ids": True,
        }
        if self._sends_adapter:
            body["model"] = self._version
        try:
            (choice,) = server.ask("/v1/completions", body)["choices"]
            ids = np.array(choice["token_ids"], np.int32)
            logp = np.array(choice["logprobs"]["token_logprobs"], np.float32)
            whole = choice["finish_reason"] in ("stop", "length") and 0 < len(ids) == len(logp)
        except (LookupError, TypeError, ValueError):
            whole = False
        if not whole or not np.isfinite(logp).all():
            raise CraftError(f"{server.name} sent a reply that is cut short or lacks its tokens.")
        return Completion(request.id, ids, logp)

    def poll(self) -> list[Completion]:
        try:
            reply = self._replies.get(timeout=0.02)  # Short: environments may have answered meanwhile.
        except Empty:
            return []
        if isinstance(reply, BaseException):
            raise reply
        self._open -= 1
        return [reply]

    def finish(self) -> None:
        pool, self._pool = self._pool, None
        if pool is None:
            return
        pool.terminate()
        for server in [] if self._open else self._servers:
            if server.ask("/weight_info").get("weight_version") != self._version:
                raise CraftError(
                    f"{server.name} no longer holds this step's weights: "
                    "it restarted, or another run uses it."
                )
