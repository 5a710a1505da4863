"""WebShop (Yao et al., 2022), in process, from the original's data files."""

from craft.envs.webshop.env import WebShop
from craft.envs.webshop.shop import load_shop
from craft.envs.webshop.toy import ToyShop

__all__ = ["ToyShop", "WebShop", "load_shop"]
