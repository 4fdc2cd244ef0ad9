//! The agent's alarm list (RFC 8632).
