//! How large anything about alarms can get. `ippmd-alarms-deviations` has the limits that YANG can express.

/// Entries of both lists together: three for each of 10,000 tests. Beyond it the alarm that was cleared
/// longest ago gives way. One that stands never does; the configured tests bound the number of those.
pub(super) const MAX_ALARMS: usize = 30_000;

/// What `infinite` means for the status changes of one alarm.
pub(super) const MAX_STATUS_CHANGES: usize = 1024;

/// Status changes of all alarms together, which a full list with the default of 32 each stays below.
/// Beyond it, an alarm drops its oldest change for each new one.
pub(super) const MAX_TOTAL_STATUS_CHANGES: usize = 1_000_000;

/// Operator state changes of one alarm. The oldest give way.
pub(super) const MAX_OPERATOR_CHANGES: usize = 32;

/// The text of a change. The agent's own is cut, and an operator's refused.
pub(super) const MAX_TEXT_CHARS: usize = 1024;

/// One XPath expression or regular expression.
pub(super) const MAX_EXPRESSION_BYTES: usize = 1024;

/// The expressions of all shelves together, which every new alarm is tried against. It is room to name
/// some 900 tests one by one.
pub(super) const MAX_SHELVING_BYTES: usize = 64 << 10;

/// Brackets inside one another in an XPath expression.
pub(super) const MAX_NESTING: usize = 16;
