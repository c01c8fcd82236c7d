import { spawn } from 'node:child_process'
import { once } from 'node:events'
import fs from 'node:fs'
import os from 'node:os'
import path from 'node:path'
import { afterTest } from './database'

/** Contents by path. What is not a string is written as JSON. */
export type Files = Readonly<Record<string, unknown>>
export type Command = keyof typeof COMMANDS

interface Place {
  readonly cwd?: string
  readonly env?: NodeJS.ProcessEnv
}

export const ROOT = path.resolve(__dirname, '../..')
const installed = (file: string) => path.join(ROOT, 'node_modules', file)

export const COMMANDS = {
  'pgviews-typeorm': path.join(ROOT, 'dist/cli/main.js'),
  typeorm: installed('typeorm/cli.js'),
  'typeorm-ts-node-commonjs': installed('typeorm/cli-ts-node-commonjs.js'),
  'ts-node': installed('ts-node/dist/bin.js'),
  tsc: installed('typescript/bin/tsc'),
}

/** Compiler options as a TypeORM project has them. */
export const STRICT = {
  target: 'es2022',
  module: 'nodenext',
  strict: true,
  experimentalDecorators: true,
  emitDecoratorMetadata: true,
  useDefineForClassFields: false,
  skipLibCheck: true,
}

/** Starts a process. `done` gives its exit code and output; `output()` what it has printed so far. */
export function start(file: string, args: string[], options: Place = {}) {
  const env = { ...process.env, NO_COLOR: '1', ...options.env }
  const child = spawn(file, args, { ...options, env, stdio: ['ignore', 'pipe', 'pipe'] })
  const printed = { stdout: '', stderr: '' }
  child.stdout.on('data', (chunk) => (printed.stdout += chunk))
  child.stderr.on('data', (chunk) => (printed.stderr += chunk))
  const output = () => printed.stdout + printed.stderr
  const done = once(child, 'close').then(([code]) => ({ code, ...printed, output: output() }))
  afterTest(() => child.kill('SIGKILL'))
  return { child, done, output }
}

/**
 * Starts Node.js without two costs, which are a quarter of a short run: optimizing the parser's WebAssembly, and
 * reading certificates, which only a server of the user's own can need.
 */
export function startNode(args: string[], { cwd, env }: Place) {
  const certificates = process.env.PGVIEWS_TEST_URL ? {} : { NODE_EXTRA_CA_CERTS: undefined }
  return start(process.execPath, ['--liftoff-only', ...args], { cwd, env: { ...certificates, ...env } })
}

export function writeFiles(folder: string, files: Files) {
  for (const [name, content] of Object.entries(files)) {
    fs.mkdirSync(path.dirname(path.join(folder, name)), { recursive: true })
    fs.writeFileSync(path.join(folder, name), typeof content === 'string' ? content : JSON.stringify(content))
  }
}

/** Copies the project's own files, committed or not. */
export function copyCheckout(to: string) {
  const filter = (file: string) => !['.git', 'node_modules', 'dist'].includes(path.basename(file))
  fs.cpSync(ROOT, to, { recursive: true, filter })
}

export function temporaryFolder() {
  const folder = fs.mkdtempSync(path.join(os.tmpdir(), 'pgviews-project-'))
  afterTest(() => fs.rmSync(folder, { recursive: true, force: true }))
  return folder
}

/** A user's project, with the built package and these others linked in. */
export function createProject(files: Files, packages: string[] = []) {
  const folder = temporaryFolder()
  writeFiles(folder, { 'package.json': {}, 'node_modules/@types/.keep': '', ...files })
  fs.symlinkSync(ROOT, path.join(folder, 'node_modules/pgviews-typeorm'))
  for (const name of ['typeorm', 'pg', 'reflect-metadata', ...packages]) {
    fs.symlinkSync(installed(name), path.join(folder, 'node_modules', name))
  }
  const launch = (command: Command, ...args: string[]) =>
    startNode([COMMANDS[command], ...args], { cwd: folder })
  return {
    folder,
    write: (more: Files) => writeFiles(folder, more),
    launch,
    run: (command: Command, ...args: string[]) => launch(command, ...args).done,
    cli: (...args: string[]) => launch('pgviews-typeorm', ...args).done,
  }
}

/** A CommonJS data source file. `views` maps names to options; `more` is further options, as source text. */
export function configFile(url: string, views: object, more = '') {
  return `
    const { DataSource, EntitySchema } = require('typeorm')
    const { PgView, PgViewsSubscriber } = require('pgviews-typeorm')
    const views = Object.entries(${JSON.stringify(views)}).map(([name, options]) => {
      const View = { [name]: class {} }[name]
      PgView(options)(View)
      return View
    })
    module.exports = new DataSource({ type: 'postgres', url: '${url}', entities: views, ${more} })`
}
