import { application, deployBothWays } from './application'
import { installProject, tarball, VERSIONS } from './consumer'

const { peers, typescript, tsNode, swc } = VERSIONS

describe('installed in a project', () => {
  for (const [loader, type, packages, shared, migrate] of [
    ['ts-node', 'commonjs', tsNode, '../names', 'typeorm-ts-node-commonjs'],
    [
      'ts-node and tsconfig paths',
      'commonjs',
      tsNode,
      '@app/names',
      'ts-node -r tsconfig-paths/register node_modules/typeorm/cli.js',
    ],
    ['ts-node', 'module', tsNode, '../names.js', 'typeorm-ts-node-esm'],
    [
      'swc and tsconfig paths',
      'commonjs',
      swc,
      '@app/names',
      'node -r @swc-node/register node_modules/typeorm/cli.js',
    ],
    [
      'swc and tsconfig paths',
      'module',
      swc,
      '@app/names.js',
      'node --import @swc-node/register/esm-register node_modules/typeorm/cli.js',
    ],
  ]) {
    it(`deploys from ormconfig.ts through ${loader}, as ${type}`, async () => {
      const project = await installProject(application(type, shared), [
        tarball(),
        ...peers,
        ...typescript,
        ...packages,
      ])
      await deployBothWays(project, `${migrate} migration:run -d ormconfig.ts`, 'pgviews-typeorm sync')
    })
  }

  for (const type of ['commonjs', 'module']) {
    it(`syncs from ormconfig.ts through tsx, as ${type}, where columns have explicit types`, async () => {
      const files = application(type, '../names.js')
      files['src/entities/customer.ts'] = files['src/entities/customer.ts']
        .replace('() id', "('int') id")
        .replace('() name', "('text') name")
      const project = await installProject(files, [tarball(), ...peers, 'tsx@4.23.16'])
      await deployBothWays(
        project,
        'tsx node_modules/typeorm/cli.js migration:run -d ormconfig.ts',
        'pgviews-typeorm sync',
      )
    })
  }
})
