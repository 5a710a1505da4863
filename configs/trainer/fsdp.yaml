defaults:
  - ddp
  - _self_

strategy: fsdp
