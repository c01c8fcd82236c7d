// npm run test:matrix [-- part…], where a part is a pair such as 0.3.20/14, long or set-ups.
import { spawnSync } from 'node:child_process'
import fs from 'node:fs'
import os from 'node:os'
import path from 'node:path'
import { copyCheckout, ROOT } from '../spec/support/project'
import { tarball } from './consumer'
import { postgresBinaries, typeormFolder } from './versions'

/** TypeORM line and PostgreSQL version. `npm test` is 1/18. */
const PAIRS = ['0.3.20/14', '1/15', '0.3.20/16', '0.3/17']

/** The random tests, of which the suite runs only a quick batch. */
const LONG_TESTS = ['spec/**/random-*.spec.ts', 'spec/migrate/killed-process.spec.ts']
const LONG_SIZES = {
  PGVIEWS_MODEL_RUNS: '30',
  PGVIEWS_HISTORY_RUNS: '25',
  PGVIEWS_RELEASE_RUNS: '30',
  PGVIEWS_GENERATE_VIEWS: '80',
  PGVIEWS_QUERY_RUNS: '60',
  PGVIEWS_KILL_STRIDE: '60',
}

function mocha(cwd, args, env = {}) {
  const command = [path.join(ROOT, 'node_modules/mocha/bin/mocha.js'), ...args]
  const embedded = { PGVIEWS_TEST_URL: '', PGVIEWS_TEST_IMAGE: '' }
  return (
    spawnSync(process.execPath, command, {
      cwd,
      stdio: 'inherit',
      env: { ...process.env, ...env, ...embedded },
    }).status === 0
  )
}

/** Runs the whole suite in a copy of the checkout whose `typeorm` is another. */
function runPair(pair) {
  const [line, major] = pair.split('/')
  const copy = fs.mkdtempSync(path.join(os.tmpdir(), 'pgviews-matrix-'))
  try {
    copyCheckout(copy)
    fs.cpSync(path.join(ROOT, 'dist'), path.join(copy, 'dist'), { recursive: true })
    fs.mkdirSync(path.join(copy, 'node_modules'))
    for (const name of fs.readdirSync(path.join(ROOT, 'node_modules'))) {
      const source = name === 'typeorm' ? typeormFolder(line) : path.join(ROOT, 'node_modules', name)
      fs.symlinkSync(source, path.join(copy, 'node_modules', name))
    }
    return mocha(copy, ['spec', '--reporter', 'dot'], {
      PGVIEWS_TEST_BINARIES: postgresBinaries(Number(major)),
    })
  } finally {
    fs.rmSync(copy, { recursive: true, force: true })
  }
}

const OTHER_PARTS = {
  long: () => mocha(ROOT, LONG_TESTS, { ...LONG_SIZES, ...process.env }),
  'set-ups': () => tarball() && mocha(ROOT, ['matrix/*.spec.ts', '--timeout', '600000']),
}

const parts = process.argv.length > 2 ? process.argv.slice(2) : [...PAIRS, ...Object.keys(OTHER_PARTS)]
const failed = parts.filter((part) => {
  console.log(`\n=== ${part}`)
  return !(OTHER_PARTS[part] ?? runPair)(part)
})
console.log(failed.length > 0 ? `Failed: ${failed.join(', ')}` : `Passed: ${parts.join(', ')}`)
process.exitCode = failed.length > 0 ? 1 : 0
