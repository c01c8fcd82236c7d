import { existsSync, readFileSync } from 'node:fs'
import { createRequire, register } from 'node:module'
import path from 'node:path'
import { pathToFileURL } from 'node:url'
import { messageOf, PgViewsError } from '../errors/error'

/** In order of preference. `tsx` is last: it emits no decorator metadata, so columns need explicit types. */
const LOADERS = [
  { name: 'ts-node', commonjs: 'ts-node/register', esm: 'ts-node/esm' },
  { name: '@swc-node/register', commonjs: '@swc-node/register', esm: '@swc-node/register/esm' },
  { name: 'tsx', commonjs: 'tsx/cjs', esm: 'tsx/esm' },
]

export function isEsm(file: string): boolean {
  if (!file.endsWith('.ts')) return file.endsWith('.mts')
  for (let folder = path.dirname(file); ; folder = path.dirname(folder)) {
    const manifest = path.join(folder, 'package.json')
    if (existsSync(manifest))
      return JSON.parse(readFileSync(manifest, 'utf8').replace(/^\uFEFF/, '')).type === 'module'
    if (folder === path.dirname(folder)) return false
  }
}

function isInstalled(require: NodeJS.Require, name: string): boolean {
  try {
    return Boolean(require.resolve(name))
  } catch {
    return false
  }
}

/** Hooks the project's own TypeScript loader into the whole process, since entity globs need it too. */
export function registerTypeScriptLoader(file: string): void {
  if (!/\.[cm]?ts$/.test(file)) return
  const require = createRequire(file)
  const esm = isEsm(file)
  const flags = [...process.execArgv, process.env.NODE_OPTIONS].join(' ')
  if (LOADERS.some(({ name }) => flags.includes(name))) return

  const failures: string[] = []
  for (const loader of LOADERS.filter(({ name }) => isInstalled(require, name))) {
    try {
      // tsx's loader refuses to start unless it is given `data`.
      if (esm) register(loader.esm, pathToFileURL(file), { data: {} })
      else require(loader.commonjs)
      if (!esm && isInstalled(require, 'tsconfig-paths')) require('tsconfig-paths/register')
      return
    } catch (error) {
      failures.push(` ${loader.name} did not start: ${messageOf(error).split('\n')[0]}.`)
    }
  }
  throw new PgViewsError('INVALID_DATA_SOURCE', {
    problem: `${path.basename(file)} is TypeScript, and this project has no working loader for that.${failures.join('')}`,
    nextStep: `${failures.length > 0 ? 'ts-node and @swc-node/register do not run on TypeScript 7. Install typescript@5' : 'Install ts-node or @swc-node/register'}, or pass the compiled file with -d.`,
  })
}
