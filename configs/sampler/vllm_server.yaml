# docs/how-to/gpus.md says how to start the servers. Their update routes have no authentication.
_target_: craft.samplers.vllm_server.VllmServerSampler
urls: ??? # for example ['http://127.0.0.1:8000']
weights_dir: null # a folder that the servers see under the same path; by default the run's
timeout: 600 # seconds, for one reply or one load of the weights
max_requests: 256 # open at once from each rank
