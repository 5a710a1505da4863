"""Samplers turn prompts' token ids into responses' token ids."""

from craft.samplers.base import Completion, Request, Sampler, SamplerContext

__all__ = ["Completion", "Request", "Sampler", "SamplerContext"]
