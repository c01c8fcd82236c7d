import { existsSync, statSync } from 'node:fs'
import path from 'node:path'
import type { DataSource } from 'typeorm'
import { type ErrorCode, messageOf, PgViewsError } from '../errors/error'
import { loadDataSource } from '../typeorm/cli-support'
import { registerTypeScriptLoader } from './typescript-loader'

const CANDIDATES = ['.', 'src'].flatMap((folder) =>
  ['ormconfig', 'data-source'].flatMap((name) =>
    ['ts', 'js', 'mjs', 'cjs'].map((extension) => path.join(folder, `${name}.${extension}`)),
  ),
)

function locate(given: string | undefined): string {
  // TypeORM's command line takes a file without its extension too.
  const candidates = given === undefined ? CANDIDATES : [given, `${given}.js`, `${given}.ts`]
  const found = candidates.find((file) => existsSync(file) && statSync(file).isFile())
  if (found) return path.resolve(found)
  throw new PgViewsError('INVALID_DATA_SOURCE', {
    problem:
      given === undefined
        ? 'No ormconfig or data-source file is in this folder or in src/.'
        : `There is no file ${given}.`,
    nextStep: 'Pass the file that exports the DataSource with -d.',
  })
}

function sentence(error: unknown): string {
  return messageOf(error).trim().replace(/\.?$/, '.')
}

async function load(file: string): Promise<DataSource> {
  registerTypeScriptLoader(file)
  try {
    return await loadDataSource(file)
  } catch (cause) {
    throw new PgViewsError('INVALID_DATA_SOURCE', {
      problem: sentence(cause),
      nextStep: `Check that ${path.relative('.', file)} loads, and exports one DataSource.`,
      cause,
    })
  }
}

/** Connects, and runs none of what the data source would do to the schema by itself. */
export async function openDataSource(given: string | undefined): Promise<DataSource> {
  const dataSource = await load(locate(given))
  if (dataSource.isInitialized) return dataSource
  dataSource.setOptions({ synchronize: false, migrationsRun: false, dropSchema: false })
  let connected = false
  const { driver } = dataSource
  const connect = driver.connect.bind(driver)
  driver.connect = async () => {
    await connect()
    connected = true
  }
  try {
    return await dataSource.initialize()
  } catch (cause) {
    if (cause instanceof PgViewsError) throw cause
    const fault = (code: ErrorCode, problem: string, nextStep: string): PgViewsError =>
      new PgViewsError(code, { problem: `${problem}: ${sentence(cause)}`, nextStep, cause })
    if (connected)
      throw fault(
        'INVALID_DATA_SOURCE',
        'The data source did not initialize',
        'Correct its entities or options.',
      )
    const nextStep = "Check the data source's settings, and that the server is up."
    throw fault('CONNECTION_FAILED', 'Cannot connect to the database', nextStep)
  }
}
