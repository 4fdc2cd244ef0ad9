"""Users who are no administrators, and the rules for them."""

from pathlib import Path

import pytest
from ncclient.operations import RPCError

from stamp_model import leaves

NACM = "urn:ietf:params:xml:ns:yang:ietf-netconf-acm"


def user(name: str, key: Path) -> str:
    """Settings for a user who is in the group `operators`."""
    return f"[users.{name}]\nauthorized-keys = '{key}.pub'\ngroups = ['operators']\n"


def permit(*modules: str) -> str:
    """Gives that group every right in these modules."""
    rules = "".join(f"<rule>{leaves(name=it, module_name=it, action='permit')}</rule>" for it in modules)
    return (
        f'<nacm xmlns="{NACM}"><rule-list>{leaves(name="all", group="operators")}{rules}</rule-list></nacm>'
    )


def refusal(operation: object, *arguments: object, **options: object) -> RPCError:
    """The error that an operation of ncclient must meet."""
    with pytest.raises(RPCError) as caught:
        operation(*arguments, **options)
    return caught.value
