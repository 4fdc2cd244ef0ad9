"""Configuration of the `lab` module, which has one node of every kind."""

from harness import ROOT

LAB = "urn:example:lab"
WITH_LAB = ["--yang-dir", ROOT / "tests/netconf/lab"]


def lab(content: str) -> str:
    """The prefixes `nc` and `y` are those of NETCONF and of YANG."""
    prefixes = 'xmlns:nc="urn:ietf:params:xml:ns:netconf:base:1.0" xmlns:y="urn:ietf:params:xml:ns:yang:1"'
    return f'<lab xmlns="{LAB}" {prefixes}>{content}</lab>'


def motto(text: object) -> str:
    return lab(f"<motto>{text}</motto>")


def port(name: str, content: str = "") -> str:
    return f"<port><name>{name}</name>{content}</port>"


def hiding(user: str, path: str) -> str:
    """Access rules that let everyone write, and keep `user` from what is at that path of the module."""
    return f"""<nacm xmlns="urn:ietf:params:xml:ns:yang:ietf-netconf-acm">
        <write-default>permit</write-default>
        <groups><group><name>g</name><user-name>{user}</user-name></group></groups>
        <rule-list><name>l</name><group>g</group>
          <rule><name>r</name><path xmlns:l="{LAB}">{path}</path><action>deny</action></rule>
        </rule-list></nacm>"""
