#!/usr/bin/env node
import { run } from './program'

void run(process.argv).then((exitCode) => {
  // A data source file may leave timers or connections open. Output is flushed first.
  process.stdout.write('', () => process.stderr.write('', () => process.exit(exitCode)))
})
