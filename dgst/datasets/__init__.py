"""Provides logs to try dgst on: invented ones, the paper's synthetic systems, and public ones that are fetched."""

from typing import TYPE_CHECKING

from dgst.utils.lazy import lazy_names

if TYPE_CHECKING:
    from dgst.datasets.invented import emergency_department

__all__ = ["emergency_department"]
__getattr__ = lazy_names(__name__, {"emergency_department": "invented"})
