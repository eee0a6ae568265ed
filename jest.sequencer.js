const { default: Sequencer } = require("@jest/test-sequencer");

/** Without timings from an earlier run Jest goes by file size, and would leave some of the longest suites for last. */
const LONGEST_FIRST = [
  /chaos|frozen-service|mysql\/replication/,
  /bank|lost-disk|simulation|commands|processes/,
  /coordinator|cluster|replication|postgres/,
  /system|adapters|serve\./,
];

function rank({ path, context }) {
  const index = LONGEST_FIRST.findIndex((pattern) => pattern.test(path.slice(context.config.rootDir.length)));
  return index < 0 ? LONGEST_FIRST.length : index;
}

module.exports = class extends Sequencer {
  sort(tests) {
    return super.sort(tests).sort((a, b) => rank(a) - rank(b));
  }
};
