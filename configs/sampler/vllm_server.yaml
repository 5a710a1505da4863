# Generates replies on vLLM servers that you start, as docs/how-to/gpus.md describes. The routes that update
# their weights have no authentication.
_target_: craft.samplers.vllm_server.VllmServerSampler
# The servers' addresses, as in `"sampler.urls=['http://127.0.0.1:8000']"`.
urls: ???
# The folder through which the servers get each step's weights. They must see it under the same path. `null`
# uses the run's folder.
weights_dir: null
# How many seconds a server may take for one reply, or for one load of the weights. The run then saves a
# checkpoint and stops.
timeout: 600
# The most requests that each rank has open at once.
max_requests: 256
