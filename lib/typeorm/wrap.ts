import { readFileSync } from 'node:fs'
import path from 'node:path'
import { PgViewsError } from '../errors/error'

type Method = (...args: never[]) => unknown

/** The methods that this package needs and the installed TypeORM lacks, as `Class.method`. */
const missing: string[] = []

/** Notes that this package cannot work without a method of TypeORM's, and says whether that is there. */
export function need(prototype: object, key: PropertyKey): boolean {
  const isThere = typeof Reflect.get(prototype, key) === 'function'
  if (!isThere) missing.push(`${prototype.constructor.name}.${String(key)}()`)
  return isThere
}

/** Sends the calls of one of TypeORM's methods through `around`. A method that is not there stays absent. */
export function wrap<Host extends object, Key extends keyof Host>(
  prototype: Host,
  key: Key,
  around: (
    host: Host,
    proceed: Extract<Host[Key], Method>,
    ...args: Parameters<Extract<Host[Key], Method>>
  ) => unknown,
): void {
  if (!need(prototype, key)) return
  const original = prototype[key] as Method
  prototype[key] = function (this: Host, ...args: Parameters<Extract<Host[Key], Method>>) {
    return around(this, original.bind(this) as Extract<Host[Key], Method>, ...args)
  } as Host[Key]
}

/** TypeORM exports neither its version nor its manifest, and a bundle has no such file. */
function typeormVersion(): string {
  try {
    const manifest = path.join(path.dirname(require.resolve('typeorm')), 'package.json')
    return JSON.parse(readFileSync(manifest, 'utf8')).version
  } catch {
    return 'of an unknown version'
  }
}

/** Throws if a method is missing. With only some of its wrappers, this package would fail to guard without a word. */
export function requireWrappedMethods(): void {
  if (missing.length === 0) return
  throw new PgViewsError('INVALID_DATA_SOURCE', {
    problem: `TypeORM ${typeormVersion()} lacks ${missing.join(', ')}, which pgviews-typeorm needs.`,
    nextStep: 'Upgrade pgviews-typeorm, or install a version of TypeORM that it supports.',
  })
}
